site_name: jaxpso
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site also opens from disk
hooks: [scripts/build_docs.py]  # adds the README, the API reference and the linked scripts

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - The engine: [engine.md, hybrid.md, spaces.md, fronts.md, own-algorithms.md, binary-programs.md, own-problems.md, constraints.md, ml.md, costly-objectives.md, feature-selection.md, devices.md, extending.md]
  - Power systems:
      - command-line.md
      - pmu.md
      - unit-commitment.md
      - interruptible-loads.md
      - islanding.md
      - certificates.md
      - input.md
      - cases.md
  - Many runs: [studies.md, comparisons.md, clusters.md]
  - Results: [benchmarks.md, papers.md]
  - glossary.md
  - Development: [architecture.md, CONTRIBUTING.md]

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
