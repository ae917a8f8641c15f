# scripts/site runs the examples and builds this. `mkdocs serve` shows it as you edit.
site_name: gespi-torch
site_description: Synthetic-powered inference with a guarantee, as a batched PyTorch engine
use_directory_urls: false

nav:
  - Start here:
      - Overview: README.md
      - The method: method.md
      - The demo: demo.md
      - Choosing epsilon: choosing-epsilon.md
      - Gallery:
          - examples/README.md
          - Prediction sets: examples/prediction_sets.md
          - Coverage and epsilon: examples/coverage_and_epsilon.md
          - Comparing two models: examples/model_comparison.md
          - Choosing a generator: examples/choosing_a_generator.md
          - From a laptop to Slurm: examples/own_study.md
          - The heads of a ViT: examples/attention_heads.md
          - The notebook: examples/million_trials.md
  - How to:
      - Make a decision:
          - Predictors: predictors.md
          - Your data in Python: python-data.md
          - Thresholds: thresholds.md
          - Tests: tests.md
          - Intervals: intervals.md
          - Your own procedure: own-procedures.md
          - The command line: command-line.md
      - Run a study:
          - Studies: studies.md
          - Study files: study-files.md
          - Clusters: clusters.md
          - GPUs: gpu.md
      - Use a pipeline:
          - Generating images: generating-images.md
          - Image classification: image-classification.md
          - Attention heads: attention-heads.md
          - Proteins: proteins.md
          - Language models: language-models.md
          - Outliers: outliers.md
  - Reference:
      - API:
          - Every name: api.md
          - api/predictors.md
          - api/procedures.md
          - api/decisions.md
          - api/studies.md
          - api/files.md
          - api/pipelines.md
      - Files:
          - Input files: input-files.md
          - Stored formats: formats.md
      - Evidence:
          - Validity: validity.md
          - Performance: performance.md
          - The paper's experiments: paper.md
      - Contributing: CONTRIBUTING.md

theme:
  name: material
  font: false # the reader's own, so that no page needs a network
  palette: {primary: teal, accent: teal}
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.sections, navigation.tabs, search.highlight]
extra_css: [style/manual.css]

markdown_extensions:
  - attr_list
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

hooks: [scripts/manual/hooks.py]
watch: [README.md, CONTRIBUTING.md, examples]
plugins:
  - search:
      separator: '[\s\-_.,:=()\[\]"/]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [., pipelines]
          options:
            extensions: [scripts/manual/docstrings.py]
            # One line of a docstring may describe several arguments.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
