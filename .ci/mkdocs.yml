site_name: deconv
docs_dir: ../docs
site_dir: ../build/site
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            show_root_toc_entry: false
            show_source: false
            separate_signature: true
nav:
  - index.md
  - installing.md
  - gallery.md
  - Tutorials: [tutorials/photographer.md, tutorials/microscopist.md, tutorials/astronomer.md, tutorials/lens.md, tutorials/researcher.md]
  - Front ends: [web.md, napari.md, tui.md, batch.md, python.md]
  - Guide: [kernels.md, sharpness.md, restoring.md, lenses.md, layers.md, frames.md, science.md, troubleshooting.md]
  - Reference: [glossary.md, files.md, api.md, models.md, methods.md, benchmarks.md, changelog.md]
  - Solvers: [problems.md, learning.md, new-problem.md, papers.md]
