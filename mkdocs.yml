site_name: skstream
site_description: Clustering of streams and trajectories, as scikit-learn estimators
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
nav:
  - index.md
  - Estimators: [emm.md, anomalies.md, trajectories.md, growth.md, mixture.md, bfr.md, kmedoids.md, fbp.md]
  - Using them: [tables.md, choosing.md, plotting.md, streaming.md, pipelines.md, saving.md, dask.md]
  - Reference: [api.md, performance.md, contributing.md]
