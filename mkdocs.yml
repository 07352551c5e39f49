site_name: jaxsbp
site_description: Differentiable summation-by-parts operators on point clouds, in JAX
strict: true

# MkDocs only mentions these faults by default. As warnings they fail a strict build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

exclude_docs: |
  /tooling/
not_in_nav: |
  /source/
watch: [README.md, jaxsbp, notebooks]

theme:
  name: material
  font: false # the reader's own fonts, so that no page needs a network
  palette:
    primary: blue grey
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
extra_css: [style.css]

hooks:
  - docs/tooling/pages.py
  - docs/tooling/formulas.py

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"/]+|\.(?!\d)'
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tooling/docstrings.py]
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_named_value: false
              returns_multiple_items: false
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 96
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_symbol_type_heading: true

nav:
  - Start:
      - Overview: index.md
      - introduction.md
      - gallery.md
      - glossary.md
  - Tutorials:
      - tutorials/1-first-operators.md
      - tutorials/2-geometry.md
      - tutorials/3-node-optimisation.md
      - tutorials/4-shape-sensitivity.md
      - tutorials/5-large-runs.md
      - tutorials/6-elasticity.md
      - tutorials/7-viscous-flow.md
      - tutorials/8-sound.md
      - tutorials/9-eigenmodes.md
  - How to:
      - how-to/use-your-own-nodes.md
      - how-to/resolve-a-boundary-layer.md
      - how-to/set-boundary-conditions.md
      - how-to/add-an-equation.md
      - how-to/differentiate-a-result.md
      - how-to/get-a-positive-norm.md
      - how-to/export-the-matrices.md
  - Guide:
      - api.md
      - geometry.md
      - equations.md
      - coupled.md
      - solvers.md
      - placement.md
      - shapes.md
      - files.md
      - saved-format.md
      - clusters.md
      - plots.md
      - command-line.md
  - Method:
      - method.md
      - paper.md
      - validation.md
      - performance.md
  - Reference:
      - reference/geometry.md
      - reference/operators.md
      - reference/matrices.md
      - reference/equations.md
      - reference/solvers.md
      - reference/placement.md
      - reference/shapes.md
      - reference/files.md
      - reference/plot.md
      - reference/errors.md
      - reference/tuning.md
  - Contributing:
      - contributing.md
      - architecture.md
