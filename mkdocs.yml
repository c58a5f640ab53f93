site_name: defer
site_description: Evidence, posteriors and density approximations from a black-box log density

nav:
  - index.md
  - inference.md
  - priors.md
  - likelihoods.md
  - flagged.md
  - publishing.md
  - examples.md
  - density.md
  - queries.md
  - long-runs.md
  - files.md
  - other-tools.md
  - method.md
  - comparison.md
  - paper.md
  - performance.md
  - api.md
  - development.md

validation:
  omitted_files: warn
  anchors: warn

theme: readthedocs

markdown_extensions:
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
