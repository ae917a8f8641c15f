"""A Hugging Face language model as the second judge."""

import functools
import hashlib
import re
from typing import Any

import torch

from gespi_torch.core import choose_device, require_extra
from gespi_torch.files import PathLike

PROMPT = """Problem: {question}

Correct answer: {gold}

Student's answer: {answer}

Does the student's answer mean the same as the correct answer? Reply Yes or No."""
_FIELD = re.compile(r"\{(question|gold|answer)\}")


class ModelJudge:
    """Accepts an answer when the model's reply is likelier to start with "Yes" than with "No".

    That takes one forward pass, samples nothing and leaves no reply to interpret. The model is loaded
    when it is first needed, and no code from its repository is run.

    Args:
        model: A name on the hub or a folder; causal or encoder-decoder. Its chat template is used.
        prompt: Text with `{gold}`, `{answer}` and perhaps `{question}`. Other braces stay as they are.

    >>> ModelJudge("google/flan-t5-small").name
    'google/flan-t5-small'
    """

    def __init__(
        self, model: PathLike, *, prompt: str | None = None, device: str | torch.device = "auto"
    ) -> None:
        require_extra("llm", "transformers")
        self._source, self._prompt, self._device = str(model), prompt or PROMPT, choose_device(device)
        if not {"gold", "answer"} <= set(_FIELD.findall(self._prompt)):
            raise ValueError("The judge's prompt must hold {gold} and {answer}, and may hold {question}.")
        digest = hashlib.sha256(self._prompt.encode()).hexdigest()[:8]
        self.name = self._source + (f" with prompt {digest}" if prompt else "")

    def __call__(self, question: str, gold: str, answer: str) -> bool:
        tokenizer, model, (yes, no) = self._loaded
        limits = tokenizer.model_max_length, getattr(model.config, "max_position_embeddings", None)
        most, question = min(x for x in limits if x), question or "(not given)"
        while len(tokens := self._tokens(question=question, gold=gold, answer=answer)) > most:
            if not question:
                return False  # a judge that cannot see the whole answer does not overrule the verifier
            question = question[: len(question) * 3 // 4]
        inputs = {"input_ids": torch.tensor([tokens], device=self._device)}
        if model.config.is_encoder_decoder:
            start = model.generation_config.decoder_start_token_id
            inputs["decoder_input_ids"] = torch.tensor([[start]], device=self._device)
        with torch.inference_mode():
            logits = model(**inputs, use_cache=False).logits[0, -1].float()
        margin = float(logits[yes].logsumexp(0) - logits[no].logsumexp(0))
        if margin != margin:
            raise ValueError(f"The judge {self._source} gave NaN. Try it with device 'cpu'.")
        return margin > 0

    def _tokens(self, **fields: str) -> list[int]:
        tokenizer, model, _ = self._loaded
        text = _FIELD.sub(lambda match: fields[match[1]], self._prompt)
        if tokenizer.chat_template:
            message = [{"role": "user", "content": text}]
            text = tokenizer.apply_chat_template(
                message, tokenize=False, add_generation_prompt=True, enable_thinking=False
            )
        elif not model.config.is_encoder_decoder:
            text += "\n\nReply:"
        return tokenizer(text, add_special_tokens=not tokenizer.chat_template, verbose=False)["input_ids"]

    @functools.cached_property
    def _loaded(self) -> tuple[Any, Any, list[list[int]]]:
        import transformers

        safe = {"trust_remote_code": False}
        try:
            config = transformers.AutoConfig.from_pretrained(self._source, **safe)
            tokenizer = transformers.AutoTokenizer.from_pretrained(self._source, **safe)
            kind = "AutoModelForSeq2SeqLM" if config.is_encoder_decoder else "AutoModelForCausalLM"
            dtype = torch.float32 if self._device.type == "cpu" else "auto"
            model, report = getattr(transformers, kind).from_pretrained(
                self._source, dtype=dtype, output_loading_info=True, **safe
            )
        except Exception as error:  # the hub, safetensors and transformers each have errors of their own
            cause = str(error).strip().partition("\n")[0]
            raise ValueError(
                f"The judge {self._source} cannot be loaded ({cause}). "
                "Give a language model's name on the hub, or its folder."
            ) from None
        yes, no = (_first_tokens(tokenizer, word) for word in ("Yes", "No"))
        if report["missing_keys"] or not (yes - no and no - yes):
            raise ValueError(f"The judge {self._source} lacks weights or a vocabulary. Give a whole model.")
        return tokenizer, model.to(self._device).eval(), [sorted(yes - no), sorted(no - yes)]


def _first_tokens(tokenizer: Any, word: str) -> set[int]:
    forms = (space + form for form in (word, word.lower()) for space in ("", " "))
    return {x for form in forms for x in tokenizer.encode(form, add_special_tokens=False)[:1]}
