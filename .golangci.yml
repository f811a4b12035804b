version: "2"
run:
  allow-parallel-runners: true
  build-tags: [vm, install]
linters:
  enable:
    - bodyclose
    - containedctx
    - depguard
    - errorlint
    - forbidigo
    - funlen
    - gocognit
    - gocritic
    - lll
    - misspell
    - nakedret
    - nestif
    - noctx
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usetesting
  settings:
    funlen:
      lines: 80
      statements: 50
    gocognit:
      min-complexity: 15
    lll:
      line-length: 120
      tab-width: 4
    nakedret:
      max-func-lines: 0
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: ^testing\.(T|TB|B|F)\.Skip
          msg: skip through test/need, so that CI=true makes it a failure
    nolintlint:
      require-explanation: true
      require-specific: true
    # The table of imports in docs/explanation/code-tour.md. Tests may import anything.
    depguard:
      rules:
        tmgimap:
          files: ["${base-path}/tmgimap/**", "!$test"]
          list-mode: strict
          allow: [$gostd]
        rules:
          files: ["**/msfc/internal/{admission,area,bearer,delivery,model,outbox,tmgi}/*.go", "!$test"]
          list-mode: strict
          allow:
            - $gostd
            - github.com/tidwall/btree
            - golang.org/x/sync/errgroup
            - github.com/msf-gateway/msf/tmgimap
            - github.com/msf-gateway/msf/internal/backoff
            - github.com/msf-gateway/msf/internal/evidence
            - github.com/msf-gateway/msf/internal/processing
            - github.com/msf-gateway/msf/internal/wakeup
            - github.com/msf-gateway/msf/msfc/internal/admission
            - github.com/msf-gateway/msf/msfc/internal/area
            - github.com/msf-gateway/msf/msfc/internal/delivery
            - github.com/msf-gateway/msf/msfc/internal/model
            - github.com/msf-gateway/msf/msfc/internal/outbox
            - github.com/msf-gateway/msf/msfc/internal/target$
            - github.com/msf-gateway/msf/msfc/internal/tmgi
          deny:
            - {pkg: net/http, desc: the rules know no protocol}
        internal:
          files: ["${base-path}/internal/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/msf-gateway/msf/internal/
            - github.com/msf-gateway/msf/tmgimap
          deny:
            - {pkg: github.com/msf-gateway/msf, desc: what is shared depends on no program}
        msfc:
          files: ["${base-path}/msfc/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/msf-gateway/msf/msfc/
            - github.com/msf-gateway/msf/internal/
            - github.com/msf-gateway/msf/tmgimap
          deny:
            - {pkg: github.com/msf-gateway/msf, desc: the control plane reaches the rest only over the wire}
        msfctl:
          files: ["${base-path}/msfctl/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/msf-gateway/msf/msfc/mb2
            - github.com/msf-gateway/msf/internal/
            - github.com/msf-gateway/msf/tmgimap
          deny:
            - {pkg: github.com/msf-gateway/msf, desc: msfctl has only the API and MB2}
        msfu:
          files: ["${base-path}/msfu/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/msf-gateway/msf/msfu/
            - github.com/msf-gateway/msf/dataplane$
            - github.com/msf-gateway/msf/internal/
            - github.com/msf-gateway/msf/tmgimap
          deny:
            - {pkg: github.com/msf-gateway/msf, desc: the user plane reaches the rest only over the wire}
        dataplane:
          files: ["${base-path}/dataplane/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/msf-gateway/msf/dataplane/
            - github.com/msf-gateway/msf/internal/backoff
            - github.com/msf-gateway/msf/internal/evidence
            - github.com/msf-gateway/msf/internal/ipchecksum
            - github.com/msf-gateway/msf/internal/processing
            - github.com/msf-gateway/msf/internal/wakeup
          deny:
            - {pkg: github.com/msf-gateway/msf, desc: the engines know neither Diameter nor PFCP}
        mcx:
          files: ["${base-path}/mcx/**", "!**/mcxtest/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/msf-gateway/msf/mcx/
            - github.com/msf-gateway/msf/msfc/mb2
            - github.com/msf-gateway/msf/dataplane/fec
            - github.com/msf-gateway/msf/dataplane/rohc
            - github.com/msf-gateway/msf/internal/
            - github.com/msf-gateway/msf/tmgimap
          deny:
            - {pkg: github.com/msf-gateway/msf, desc: the application side reaches the gateway only over MB2}
  exclusions:
    generated: strict
    rules:
      - {linters: [errcheck], source: '^\s*defer .*\.Close\(.*\)$'}
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/msf-gateway/msf]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
