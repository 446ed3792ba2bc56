version: "2"

run:
  tests: true

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - durationcheck
    - errname
    - errorlint
    - exhaustive
    - gocritic
    - gocyclo
    - intrange
    - misspell
    - modernize
    - nilerr
    - noctx
    - nolintlint
    - revive
    - testifylint
    - thelper
    - unconvert
    - unparam
    - usetesting
    - wastedassign
  settings:
    errcheck:
      exclude-functions:
        # A report that cannot be printed has nowhere to say so.
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    exhaustive:
      default-signifies-exhaustive: true
    gocyclo:
      min-complexity: 21
    nolintlint:
      require-explanation: true
      require-specific: true
    thelper:
      test:
        begin: false # it takes a test's body for a helper when that is passed to one
    testifylint:
      disable:
        - float-compare # limits and formulas are checked for their literal values
        - require-error
  exclusions:
    presets:
      - std-error-handling
    rules:
      # The bound on branches is for the rules of admission, where each one is a case to understand.
      - linters: [gocyclo]
        path-except: internal/(control|engine)/
      - linters: [gocyclo]
        path: _test\.go
      # An embedded opaque.Box is used through a method that this linter cannot see.
      - linters: [unused]
        text: '(field|type) \w+Box is unused'
      # Examples end on log.Fatal, as the standard library's do.
      - linters: [gocritic]
        path: example_test\.go
        text: exitAfterDefer
      # These send to a provider in memory, and are meant to be short.
      - linters: [noctx]
        path: (pacelinetest/example|throttling)_test\.go

formatters:
  enable:
    - gofmt
    - goimports

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
