from rba.cli import main

main()
