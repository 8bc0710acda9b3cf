# Read by Zensical, the successor of Material for MkDocs.
site_name: robustasr
docs_dir: build/manual  # docs/gather.py fills it.
use_directory_urls: false  # So that the pages open from a folder, without a server.

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

markdown_extensions: [pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: README.md
  - For PyTorch programmers:
      - docs/modules.md
      - docs/frontends.md
      - docs/methods.md
      - docs/models.md
      - docs/graphs.md
      - docs/hmmlearn.md
      - docs/performance.md
  - For students of the papers:
      - docs/comparing.md
      - docs/own-parts.md
      - docs/recipes.md
      - docs/equations.md
      - docs/adaptation.md
      - docs/systems.md
      - docs/results.md
      - docs/data.md
  - For makers of voice commands:
      - docs/wake-words.md
      - docs/whisper.md
      - docs/your-words.md
      - docs/commands.md
      - docs/listening.md
      - docs/runtime.md
      - docs/home-assistant.md
      - docs/licences.md
  - For sentences and corpora:
      - docs/continuous.md
      - docs/language.md
      - docs/phones.md
      - docs/aligning.md
      - docs/formats.md
  - For contributors:
      - docs/architecture.md
      - benchmarks/README.md
  - Reference:
      - reference/robustasr.md
      - reference/robustasr.adaptation.md
      - reference/robustasr.data.md
      - reference/robustasr.decoding.md
      - reference/robustasr.dtw.md
      - reference/robustasr.enhancement.md
      - reference/robustasr.evaluation.md
      - reference/robustasr.frontend.md
      - reference/robustasr.functional.md
      - reference/robustasr.hmm.md
      - reference/robustasr.language.md
      - reference/robustasr.recognizer.md
      - reference/robustasr.training.md
      - reference/robustasr.vq.md
