site_name: jaxgrid
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Overview: index.md
  - A first controller: first_controller.md
  - The problem: problem.md
  - Control: control.md
  - Estimation: estimation.md
  - Derivatives: derivatives.md
  - Nonlinear problems: nonlinear.md
  - Networks: networks.md
  - Totals and shared inputs: totals.md
  - Implicit dynamics: implicit.md
  - Modelling recipes: recipes.md
  - Results: results.md
  - Choosing a solver: solvers.md
  - Compiling: compiling.md
  - Batches and tiles: batches.md
  - Devices: devices.md
  - Interchange: interchange.md
  - Plots: plots.md
  - Benchmarks: benchmarks.md
  - Reliability: reliability.md
  - The paper: paper.md
  - Architecture: architecture.md
  - API reference: api.md
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            members_order: source
