# Shared by the scripts beside it.

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export PIP_COMPILE=0 PIP_DISABLE_PIP_VERSION_CHECK=1
unset PYTHONPATH

announce() {
    printf '\n== %s (after %d s)\n' "$1" "$SECONDS"
}

enter_empty_folder() {
    scratch=$(mktemp -d)
    trap 'wait; rm -rf "$scratch"' EXIT
    cd "$scratch"
}

# The files that git tracks or would track, as they are now.
enter_copy_of_tree() {
    enter_empty_folder
    git -C "$checkout" ls-files -z --cached --others --exclude-standard \
        | tar -C "$checkout" --null --files-from=- --ignore-failed-read -cf - | tar -xf -
}
