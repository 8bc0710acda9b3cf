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
  - For researchers and students:
      - docs/tutorials/front-end.md
      - docs/comparing.md
      - docs/frontends.md
      - docs/extending.md
      - docs/systems.md
      - docs/recipes.md
      - docs/adaptation.md
      - docs/phones.md
      - docs/results.md
      - docs/data.md
  - For PyTorch programmers:
      - docs/tutorials/network.md
      - docs/modules.md
      - docs/models.md
      - docs/graphs.md
      - docs/performance.md
  - For makers of voice commands:
      - docs/tutorials/listener.md
      - docs/commands.md
      - docs/whisper.md
      - docs/language.md
      - docs/listening.md
      - docs/runtime.md
  - For everyone:
      - docs/glossary.md
      - docs/formats.md
  - For contributors:
      - CONTRIBUTING.md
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
