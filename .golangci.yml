version: "2"
run:
  allow-parallel-runners: true
  build-tags: [servers, platforms, twins]
linters:
  default: standard
  enable: [errorlint, nolintlint, unconvert, usestdlibvars, wastedassign]
  exclusions:
    presets: [std-error-handling]
