"""The command's entry point."""

import sys


def main() -> None:
    try:  # Ctrl-C may come while the command line is still loading
        from fairbed import cli

        cli.main()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
