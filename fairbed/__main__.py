from fairbed.cli import main

main()
