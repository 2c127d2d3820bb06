from epicontrol.cli import main

main()
