# Source it from the repository's root. `build_release COMMIT` builds that commit's programs once, and sets $released to
# the directory that has them, with the commit's files in `source`.
build_release() {
    local cache program programs=(baton baton-manager baton-executor probe-executor)
    cache=$(realpath -m "${CARGO_TARGET_DIR:-target}/released")
    released=$cache/$(git rev-parse --verify "$1^{commit}")
    [[ -x $released/${programs[-1]} ]] && return
    mkdir -p "$released/source"
    git archive "$1" | tar -x -C "$released/source"
    (cd "$released/source" && CARGO_TARGET_DIR=$cache/build cargo build --workspace --locked "${programs[@]/#/--bin=}")
    for program in "${programs[@]}"; do cp "$cache/build/debug/$program" "$released"; done
}
