# The files of a release. `make package` builds them with no tag, and publishes nothing.
version: 2
project_name: spes
dist: bin/release

snapshot:
  version_template: '{{ trimprefix .Env.VERSION "v" }}'

before:
  hooks: [make -s stage]

builds:
  - main: ./cmd/spes
    targets: [linux_amd64, linux_arm64]
    env: [CGO_ENABLED=0]
    flags: [-trimpath, -buildvcs=false]
    ldflags: ['-s -w -X github.com/spes/spes/agent.version=v{{ .Version }}']

archives:
  - formats: [binary]
    name_template: 'spes-linux-{{ .Arch }}'

checksum:
  name_template: checksums.txt

release:
  prerelease: auto

nfpms:
  - formats: [deb, rpm]
    file_name_template: '{{ .ConventionalFileName }}'
    section: admin
    maintainer: The SPES authors
    homepage: https://github.com/spes/spes
    license: MIT
    description: |
      Fewer cold starts and less idle memory for self-hosted FaaS
      SPES learns when the functions on a containerd node are called, puts the
      idle ones to sleep, and has them warm again in time.
    overrides:
      # Without it, spes-swap cannot encrypt.
      deb: {recommends: [dmsetup]}
      rpm: {recommends: [device-mapper]}
    contents:
      - {src: bin/stage/usr/lib/spes, dst: /usr/lib/spes, type: tree}
      - {src: bin/stage/usr/lib/systemd/system/*, dst: /usr/lib/systemd/system/}
      - {src: bin/stage/usr/share/doc/spes, dst: /usr/share/doc/spes, type: tree}
      - {src: bin/stage/usr/share/man/man8/spes.8.gz, dst: /usr/share/man/man8/spes.8.gz}
      - {src: LICENSE, dst: /usr/share/doc/spes/copyright}
      - {src: bin/stage/usr/share/bash-completion/completions/spes, dst: /usr/share/bash-completion/completions/spes}
      - {src: bin/stage/usr/share/fish/vendor_completions.d/spes.fish, dst: /usr/share/fish/vendor_completions.d/spes.fish}
      - {src: bin/stage/usr/share/zsh/site-functions/_spes, dst: /usr/share/zsh/site-functions/_spes, packager: rpm}
      - {src: bin/stage/usr/share/zsh/site-functions/_spes, dst: /usr/share/zsh/vendor-completions/_spes, packager: deb}
      - {src: bin/stage/etc/spes/config.toml, dst: /etc/spes/config.toml, type: config|noreplace}
    scripts:
      postinstall: systemd/after-install
      preremove: systemd/before-remove
      postremove: systemd/after-remove
