# For Zensical. `make docs` builds the site from the pages that scripts/manual.py gathers in docs_dir.
site_name: epicontrol
site_description: Fit a compartmental epidemic model, forecast, and find the mildest intervention that meets your limits.
strict: true
use_directory_urls: false  # So that the site also opens from a folder.
docs_dir: build/manual

validation:
  invalid_links: true
  invalid_link_anchors: true

theme:
  variant: classic
  font: false  # Nothing is fetched from elsewhere.
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette: { primary: blue grey }

extra_css: [manual.css]

markdown_extensions:
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 2
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            show_overloads: false
            show_labels: false
            show_attribute_values: false
            inherited_members: true
            docstring_section_style: list
            # A declaration's keywords are its fields, which no signature shows.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }

nav:
  - Start:
      - Overview: index.md
      - first-study.md
      - repository/examples/README.md
  - Studies:
      - study-file.md
      - editors.md
      - data.md
      - strata.md
      - delays.md
      - reporting.md
      - rates.md
      - posterior.md
      - forecasts.md
      - Forecast hubs: hubs.md
      - plans.md
      - policies.md
      - closed-loop.md
      - cost-effectiveness.md
      - sensitivity.md
      - design.md
      - uncertainty.md
      - chance.md
      - scenarios.md
      - groups.md
  - Analysis:
      - Equilibria, R0 and the optimality system: analysis.md
      - sensitivity.md
      - cost-effectiveness.md
  - Running:
      - search.md
      - checks.md
      - outputs.md
      - cluster.md
  - Methods:
      - methods.md
      - methods/collocation.md
      - methods/shooting.md
      - methods/gradient-flow.md
      - methods/lasso-basis.md
      - methods/reduced-basis.md
      - methods/sliding-window.md
      - methods/sweep.md
      - methods/feedback.md
      - methods/uncertainty.md
  - Python:
      - python.md
      - saving.md
      - pyomo.md
      - reference.md
  - The project:
      - speed.md
      - figures.md
      - contributing.md
