from jemto.cli import main

main()
