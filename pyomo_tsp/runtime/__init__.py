"""What every layer needs in order to run: compilation, threads, time, options, extras."""
