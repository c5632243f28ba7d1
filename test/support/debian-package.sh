#!/bin/bash
# Unpacks a package of a Debian release, with its libraries, into a cache and prints the path of one
# of its programs, by default its namesake. It needs no root and leaves the system as it is.
#
#   debian-package.sh trixie haproxy
#   debian-package.sh bookworm prometheus promtool
set -euo pipefail
shopt -s nullglob

fail() {
  echo "$1" >&2
  exit 1
}

[ $# -ge 2 ] || fail "usage: debian-package.sh SUITE PACKAGE [PROGRAM]"
suite=$1 package=$2 program=${3:-$2}
dir=${XDG_CACHE_HOME:-$HOME/.cache}/debian-$package/$suite
root=$dir/root
keyring=/usr/share/keyrings/debian-archive-keyring.gpg

download() {
  local mirror=${DEBIAN_MIRROR:-}
  [ -n "$mirror" ] ||
    mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' | grep '/debian/$' | sed -n 1p) ||
    fail "apt knows no Debian mirror: set DEBIAN_MIRROR to one"
  [ -r "$keyring" ] || fail "install debian-archive-keyring"

  mkdir -p "$dir"/apt/{lists/partial,cache/archives/partial}
  : >"$dir/apt/status"
  # Experimental is not a whole release: its libraries come from sid.
  local each
  for each in "$suite" $([ "$suite" != experimental ] || echo sid); do
    echo "deb [signed-by=$keyring] $mirror $each main"
  done >"$dir/apt/sources.list"
  local apt=(apt-get -qq -y --no-install-recommends -o APT::Sandbox::User="$(id -un)"
    -o Dir::Etc::SourceList="$dir/apt/sources.list" -o Dir::Etc::SourceParts=/dev/null
    -o Dir::State::Lists="$dir/apt/lists" -o Dir::State::Status="$dir/apt/status"
    -o Dir::Cache="$dir/apt/cache" -o Acquire::Languages=none -o Acquire::Retries=3)
  "${apt[@]}" update
  "${apt[@]}" install --download-only -t "$suite" "$package" patchelf
}

unpack() {
  local deb
  # By the first word, since redis-server's program is in redis-tools.
  for deb in "$dir"/apt/cache/archives/{"${package%%-*}",patchelf_,lib,zlib,fonts-}*.deb; do
    dpkg-deb -x "$deb" "$root"
  done
  rm -r "$dir/apt"
  # Last, so that an interrupted run does not count as done.
  touch "$dir/unpacked"
}

link() {
  # Chromium's command in bin is a script, which knows only the system's folders.
  local binary=$root/usr/lib/chromium/$program
  [ -e "$binary" ] || binary=$root/usr/sbin/$program
  [ -e "$binary" ] || binary=$root/usr/bin/$program
  [ -e "$binary" ] || fail "Debian's $package has no $program"
  # A reload makes HAProxy execute itself again, so the binary itself must name its loader.
  local loaders=("$root"{/usr,}/lib/*-linux-*/ld-linux*) folders=("$root"{/usr,}/lib/*-linux-*) libs
  libs=$(IFS=: && echo "${folders[*]}")
  local patchelf=("${loaders[0]}" --library-path "$libs" "$root/usr/bin/patchelf") pulse
  "${patchelf[@]}" --set-interpreter "${loaders[0]}" --force-rpath --set-rpath "$libs" "$binary"
  # Chromium links to this library, which has a search path of its own, into the system.
  for pulse in "$root"/usr/lib/*-linux-*/libpulse.so.0.*; do
    "${patchelf[@]}" --force-rpath --set-rpath "${pulse%/*}/pulseaudio:$libs" "$pulse"
  done
  ln -sf "$binary" "$dir/$program"
}

if [ ! -x "$dir/$program" ]; then
  command -v apt-get >/dev/null || fail "this system has no apt-get"
  mkdir -p "$dir"
  # Test files run in parallel: one unpacks and the others wait.
  exec 9>"$dir.lock"
  flock 9
  if [ ! -e "$dir/unpacked" ]; then
    download >&2
    unpack >&2
  fi
  [ -x "$dir/$program" ] || link >&2
fi
echo "$dir/$program"
