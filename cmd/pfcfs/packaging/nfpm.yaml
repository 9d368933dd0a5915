# Read by ./build, in the directory where it has gathered these files.
name: pfcfs
arch: ${ARCH}
version: ${VERSION}
section: utils
maintainer: The pfcfs authors
license: Apache-2.0
description: |
  Read-only caching file system for remote data
  Mounts HTTP, WebDAV, XRootD, S3, Pelican or local data through FUSE, and
  keeps the blocks that are read on SSD and HDD.
# Root mounts without it, and pfcfs run can too.
recommends: [fuse3]
umask: 0o022

contents:
  - { src: pfcfs, dst: /usr/bin/pfcfs }
  - { src: ../bin/pfcfs, dst: /usr/sbin/mount.pfcfs, type: symlink, file_info: { mode: 0o777 } }
  - { src: pfcfs@.service, dst: /usr/lib/systemd/system/pfcfs@.service }
  - { dst: /etc/pfcfs, type: dir }
  - { src: example.toml, dst: /etc/pfcfs/example.toml, type: config|noreplace }
  - { src: pfcfs.1.gz, dst: /usr/share/man/man1/pfcfs.1.gz }
  - { src: completion.bash, dst: /usr/share/bash-completion/completions/pfcfs }
  - { src: completion.zsh, dst: /usr/share/zsh/vendor-completions/_pfcfs, packager: deb }
  - { src: completion.zsh, dst: /usr/share/zsh/site-functions/_pfcfs, packager: rpm }
  - { src: completion.fish, dst: /usr/share/fish/vendor_completions.d/pfcfs.fish }
  - { src: doc, dst: /usr/share/doc/pfcfs, type: tree }

scripts:
  postinstall: reload-units
  postremove: reload-units
