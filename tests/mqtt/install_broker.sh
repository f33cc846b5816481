#!/bin/sh
# Usage: install_broker.sh VENV
# Makes sure that the tests find a Mosquitto broker. Unless the system has one, it goes into VENV, which needs no root.
set -u
venv=$(cd "$1" && pwd) || exit
home=$venv/mosquitto
program=$venv/bin/mosquitto

runs() {
    "$1" -h 2>/dev/null | grep -q '^mosquitto version'
}

from_conda_forge() {
    command -v micromamba >/dev/null &&
        micromamba create --quiet --yes --prefix "$home" --override-channels --channel conda-forge mosquitto &&
        ln -s "$home/sbin/mosquitto" "$program"
}

# Unpacks the package, and those of its dependencies that are not installed.
from_debian() (
    command -v apt-get >/dev/null && mkdir "$home" && cd "$home" || exit
    packages=$(apt-get install --simulate --no-install-recommends mosquitto | awk '$1 == "Inst" { print $2 }')
    [ -n "$packages" ] && apt-get download --quiet --quiet $packages || exit
    for package in *.deb; do
        dpkg-deb --extract "$package" . && rm "$package" || exit
    done
    libraries=$(find "$home" -name 'lib*.so.*' -exec dirname {} \; | sort -u | paste -s -d : -)
    printf '#!/bin/sh\nLD_LIBRARY_PATH="%s" exec "%s" "$@"\n' "$libraries" "$home/usr/sbin/mosquitto" >"$program"
    chmod +x "$program"
)

for found in "$program" mosquitto /usr/sbin/mosquitto /usr/local/sbin/mosquitto /opt/homebrew/sbin/mosquitto; do
    runs "$found" && exit 0
done
for install in from_conda_forge from_debian; do
    rm -rf "$home" "$program"
    $install && runs "$program" && exit 0
done
rm -rf "$home" "$program"
echo "warning: Mosquitto could not be installed, so the tests that need an MQTT broker will be skipped." >&2
echo "Install it with 'apt-get install mosquitto', 'dnf install mosquitto' or 'brew install mosquitto'." >&2
