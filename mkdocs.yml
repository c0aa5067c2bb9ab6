# The manual as a site: `zensical serve`, or `zensical build --strict`.
site_name: fairbed
site_description: See who gets the bandwidth, on real packets
use_directory_urls: false
theme:
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
nav:
  - index.md
  - tutorial.md
  - How to:
      - how-to/install.md
      - how-to/compare.md
      - how-to/virtual.md
      - how-to/study.md
      - how-to/plot.md
      - how-to/congestion-control.md
      - how-to/assess.md
      - how-to/learn.md
      - how-to/under.md
      - how-to/failures.md
      - how-to/seeds.md
      - how-to/ci.md
      - how-to/data.md
      - how-to/python.md
      - how-to/plugins.md
      - how-to/own-kernel.md
      - how-to/groups.md
      - how-to/fabric.md
      - how-to/wifi.md
      - how-to/live.md
      - how-to/router.md
      - how-to/edge-and-core.md
  - Reference:
      - reference/commands.md
      - reference/scenarios.md
      - reference/keys.md
      - reference/site.md
      - reference/tc.md
      - reference/tc-words.md
      - reference/logs.md
      - reference/formats.md
      - reference/bundle.md
      - reference/parameters.md
      - reference/departures.md
      - reference/results.md
      - reference/folders.md
      - reference/result-keys.md
      - reference/checks.md
      - reference/cases.md
      - reference/api.md
      - reference/guest.md
      - reference/congestion-control.md
      - reference/modules.md
      - reference/limits.md
      - reference/glossary.md
  - Explanation:
      - explanation/labels.md
      - explanation/schemes.md
      - explanation/tuf-plus.md
      - explanation/group-tags.md
      - explanation/wifi.md
      - explanation/fidelity.md
      - explanation/virtual-clock.md
      - explanation/papers.md
      - explanation/crosscheck.md
      - explanation/performance.md
      - explanation/architecture.md
  - Measured:
      - measured/papers.md
      - measured/published.md
      - measured/crosscheck.md
      - measured/tuf-plus.md
      - measured/media.md
      - measured/assessment.md
      - measured/speed.md
      - measured/trials.md
