# Copy this to .github/workflows/network.yml in your project. Then write the copy of fairbed that
# you use in place of OWNER/fairbed. A repository variable would not do: forks' pull requests get none.
name: network
on: [push, pull_request]

jobs:
  fairbed:
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v4
      - uses: actions/checkout@v4
        with:
          repository: OWNER/fairbed
          path: .fairbed
      - name: Install fairbed
        run: |
          python3 -m venv .fairbed/.venv
          .fairbed/.venv/bin/pip install ./.fairbed pytest
          sudo .fairbed/.venv/bin/fairbed doctor
      - name: Hold a scheme to a bound
        run: sudo .fairbed/.venv/bin/fairbed run flood --scheme fq_codel --expect "jain>=0.9" --out report
      - name: Run your own tests, which use the fixtures
        run: sudo .fairbed/.venv/bin/pytest --fairbed-require tests
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: fairbed-report
          path: report

  seeds:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/checkout@v4
        with:
          repository: OWNER/fairbed
          path: .fairbed
      - name: Install fairbed
        run: |
          python3 -m venv .fairbed/.venv
          .fairbed/.venv/bin/pip install ./.fairbed pytest
          echo "$PWD/.fairbed/.venv/bin" >> "$GITHUB_PATH"
      - uses: actions/cache/restore@v4
        id: guest
        with:
          path: ~/.cache/fairbed/linux-*
          key: fairbed-guest-${{ hashFiles('.fairbed/kernel/**') }}
      - name: Build the guest
        if: steps.guest.outputs.cache-hit != 'true'
        run: |
          sudo apt-get update
          sudo apt-get install -y flex bison bc
          fairbed kernel
      - uses: actions/cache/save@v4 # now, since a job that fails saves nothing at its end
        if: steps.guest.outputs.cache-hit != 'true'
        with:
          path: ~/.cache/fairbed/linux-*
          key: ${{ steps.guest.outputs.cache-primary-key }}
      - name: Run your tests under many seeds
        run: fairbed virtual --seeds 1..50 --out "$RUNNER_TEMP/seeds" -- pytest --fairbed-require tests
      - uses: actions/upload-artifact@v4
        if: failure()
        with:
          name: fairbed-seeds
          path: ${{ runner.temp }}/seeds
