site_name: jaxpso
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site also opens from disk
hooks: [scripts/build_docs.py]  # adds the README, the API reference and the linked scripts

nav:
  - Getting started: [index.md, tutorial.md]
  - Guides:
      - Your own objective: [engine.md, spaces.md, fronts.md, costly-objectives.md, binary-programs.md, own-problems.md, constraints.md]
      - Machine learning: [ml.md, feature-selection.md]
      - Experiments: [own-algorithms.md, comparisons.md, studies.md, clusters.md]
      - Power systems: [pmu.md, unit-commitment.md, interruptible-loads.md, islanding.md, certificates.md]
  - Reference: [command-line.md, input.md, cases.md, devices.md, extending.md, upgrading.md, glossary.md]
  - How it works: [hybrid.md, benchmarks.md, papers.md, architecture.md, CONTRIBUTING.md]

not_in_nav: /scripts/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, toc.integrate]

markdown_extensions:
  - admonition
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["scripts/build_docs.py:PlainDocstrings"]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            filters: public
            heading_level: 1
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
