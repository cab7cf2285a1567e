from needlenav.cli.main import main

raise SystemExit(main())
