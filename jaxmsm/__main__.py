from jaxmsm.cli import main

main()
