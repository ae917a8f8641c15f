"""Tokenizers of single characters. transformers 4 builds its own only from files."""

import json
import tempfile
from pathlib import Path

import pytest

transformers = pytest.importorskip("transformers")
IS_OLD_TRANSFORMERS = transformers.__version__.startswith("4.")


def clip_tokenizer(words, **options):
    vocabulary = {word: i for i, word in enumerate(["<|startoftext|>", "<|endoftext|>", *words])}
    if not IS_OLD_TRANSFORMERS:
        return transformers.CLIPTokenizer(vocab=vocabulary, merges=[], **options)
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "vocab.json"), Path(folder, "merges.txt")
        files[0].write_text(json.dumps(vocabulary))
        files[1].write_text("#version: 0.2\n")
        return transformers.CLIPTokenizer(*files, **options)


def t5_tokenizer(characters):
    from tokenizers import Tokenizer, models, pre_tokenizers

    pieces = [(piece, -1.0) for piece in ["<pad>", "</s>", "<unk>", "▁", *characters]]
    if not IS_OLD_TRANSFORMERS:
        return transformers.T5Tokenizer(vocab=pieces, extra_ids=0, model_max_length=512)
    backend = Tokenizer(models.Unigram(pieces, unk_id=2))
    backend.pre_tokenizer = pre_tokenizers.Metaspace()
    return transformers.T5TokenizerFast(tokenizer_object=backend, extra_ids=0, model_max_length=512)
