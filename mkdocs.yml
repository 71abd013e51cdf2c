site_name: pyncontrol
strict: true
theme: readthedocs
hooks: [docs/hooks.py]
exclude_docs: "*.py"
validation:
  links: {anchors: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {show_root_heading: true, show_source: false, show_bases: false, filters: ["!^_"]}
nav:
  - index.md
  - tutorial.md
  - gallery.md
  - equations.md
  - method.md
  - paper.md
  - api.md
  - docstrings.md
  - commands.md
  - formats.md
  - accuracy.md
  - benchmarks.md
  - cuda.md
  - code-map.md
not_in_nav: source/
