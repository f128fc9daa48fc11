site_name: rba
site_description: Find what a segmentation model was never taught.
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
validation:
  anchors: warn
nav:
  - Quick start: index.md
  - How RbA works: method.md
  - Guides:
      - Search footage: search.md
      - Score every frame: score.md
      - Use your own model or scorer: scorers.md
      - Labels: labels.md
      - Fine-tune: finetune.md
      - Fit a model to your camera: camera.md
      - Evaluate: evaluate.md
      - Share and deploy: share.md
  - Reference:
      - Models: models.md
      - Results: results.md
      - The paper's experiments: experiments.md
      - Speed: speed.md
      - Limits: limits.md
      - File formats: formats.md
      - API: api.md
  - Contributing: contributing.md
