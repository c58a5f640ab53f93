# Shared by the scripts beside it.

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export PIP_DISABLE_PIP_VERSION_CHECK=1 OPENBLAS_NUM_THREADS=1
unset PYTHONPATH
# Compile only the modules that get imported, and those once, not in every process.
export PIP_COMPILE=0
unset PYTHONDONTWRITEBYTECODE

announce() {
    printf '\n== %s (after %d s)\n' "$1" "$SECONDS"
}

# Whether /dev/shm has 8 GB free, and lets programs run.
can_work_in_memory() {
    [[ -w /dev/shm ]] && (($(df -Pk /dev/shm | awk 'NR == 2 { print $4 }') > 8000000)) \
        && ! grep -q ' /dev/shm .*noexec' /proc/mounts
}

# On a disk, writing and deleting the many files of an environment can take over a minute.
enter_empty_folder() {
    if [[ -z ${TMPDIR:-} ]] && can_work_in_memory; then
        export TMPDIR=/dev/shm
    fi
    scratch=$(mktemp -d)
    trap 'wait; rm -rf "$scratch"' EXIT
    mkdir "$scratch/tmp" "$scratch/work"
    export TMPDIR="$scratch/tmp"
    cd "$scratch/work"
}

# The files that git tracks or would track, as they are now.
enter_copy_of_tree() {
    enter_empty_folder
    git -C "$checkout" ls-files -z --cached --others --exclude-standard \
        | tar -C "$checkout" --null --files-from=- --ignore-failed-read -cf - | tar -xf -
}
