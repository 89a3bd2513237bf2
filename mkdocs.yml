# The manual as a site. 'scripts/docs' builds it, and 'scripts/docs serve' shows it.
site_name: torch_stgp
site_description: Exact Gaussian-process regression in space and time, in PyTorch
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [scripts/manual/home.py]
watch: [README.md, torch_stgp]

theme:
  name: material
  font: false  # so that a page asks no other server for anything
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            inherited_members: true
            members: false  # a page lists the public ones
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/table.md
      - tutorials/tensors.md
  - Working with files:
      - command_line.md
      - input.md
      - quality.md
      - times.md
      - geotiff.md
      - default_model.md
      - sensors.md
      - quantities.md
      - lattices.md
      - motion.md
      - tiles.md
  - Working with tensors:
      - model.md
      - kernels.md
      - gaps.md
      - questions.md
      - deep.md
      - files.md
      - cuda.md
  - Results:
      - accuracy.md
      - performance.md
      - paper.md
  - How it works:
      - methods/mathematics.md
      - methods/gaps.md
      - methods/windows.md
      - methods/learning.md
      - methods/intervals.md
      - methods/quantities.md
      - methods/lattices.md
      - methods/motion.md
      - methods/tiles.md
      - methods/backends.md
      - methods/format.md
      - code.md
  - Reference:
      - reference/index.md
      - Commands and flags: reference/commands.md
      - reference/model.md
      - reference/kernels.md
      - reference/data.md
      - reference/pipeline.md
      - reference/evaluation.md
      - reference/lightning.md
      - reference/adapter.md
      - reference/paper.md
      - glossary.md
