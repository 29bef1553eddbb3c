from vennd.cli import main

main()
