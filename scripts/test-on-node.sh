#!/usr/bin/env bash
# Runs the tests on another version of Node: bash scripts/test-on-node.sh 22 [arguments for ava]
# It works in a copy, since better-sqlite3 must be compiled for that version.
set -euo pipefail
cd "$(dirname "$0")/.."
version=$1
shift

folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
chmod 755 "$folder"
mkdir "$folder/project"
git ls-files --cached --others --exclude-standard | tar -cf - -T - | tar -xf - -C "$folder/project"

# The node package is a wrapper around this one, which also has the headers.
package=$(node -p '`node-${process.platform}-${process.arch}`')
npm install --prefix "$folder" --no-audit --no-fund "$package@$version"
export npm_config_nodedir="$folder/node_modules/$package"
export PATH="$npm_config_nodedir/bin:$PATH"

cd "$folder/project"
node --version
npm ci
npm test -- "$@"
