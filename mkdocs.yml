site_name: qnjax
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            docstring_options:
              warn_unknown_params: false
markdown_extensions:
  - tables
  - admonition
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Getting started: index.md
  - Using it:
      - choosing-a-method.md
      - stopping.md
      - precision.md
      - compiling.md
      - batches.md
      - fitting.md
      - global-fits.md
      - curve-fitting.md
      - roots.md
      - bounds.md
      - constraints.md
      - large-problems.md
      - derivative-free.md
      - simulators.md
      - derivatives.md
      - covariance.md
      - watching.md
      - optax-and-scipy.md
      - migrating.md
  - Measurements:
      - performance.md
      - solving-power.md
  - The papers:
      - papers/classics.md
      - papers/al-bayati-shareef-2005.md
      - papers/al-bayati-abdullah-2006.md
      - papers/ocssr1.md
      - papers/sun.md
      - papers/minimum-curvature.md
      - line-searches.md
      - problems.md
      - sources.md
  - Inside:
      - architecture.md
      - extending.md
  - API reference: api.md
