# Zensical builds the site from this file: `make docs`.
site_name: sqjax
site_description: Safe learning control of continuous-time linear systems, in JAX

theme:
  variant: classic
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Your plant: plants.md
      - From a log to a prior: fitting.md
      - Choosing a learner: learners.md
      - Set points: set-points.md
      - Nonlinear plants: nonlinear.md
      - Safety: safety.md
      - Obstacles and the barrier QP: obstacles.md
      - The predictive filter: predictive.md
      - Delays, lags and real sensors: hardware.md
      - Results and pictures: results.md
      - Sweeps: sweeps.md
      - Comparing methods: comparing.md
      - Devices and clusters: clusters.md
      - Gradients and tuning: tuning.md
      - Your own control loop: controller.md
      - Commissioning: commissioning.md
      - A loop from parts: parts.md
      - Your own parts: extending.md
      - With diffrax: diffrax.md
  - Reference:
      - Scenario: scenario.md
      - Commands: commands.md
      - Python API: api.md
  - Background:
      - The method: method.md
      - The engine: engine.md
      - Architecture: architecture.md
      - Performance: performance.md
      - Drawn problems: campaigns.md
      - Limits: limits.md

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
