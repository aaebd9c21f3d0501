from rfpca_cli.cli import main

main()
