# Makes the roots that the packages are tried in, once, under $work. Each has a C library and a Python, and no more.

# glibc 2.17, which is that of CentOS 7.
make_old_glibc_root() {
    local root=$work/glibc
    [[ -f $root/made ]] && return
    rm -rf "$root" "$work/sysroot"
    mkdir -p "$root"
    micromamba create --yes --quiet --channel conda-forge --prefix "$work/sysroot" --no-deps sysroot_linux-64=2.17
    cp -aL "$work"/sysroot/x86_64-conda-linux-gnu/sysroot/lib64 "$root/lib64"
    micromamba create --yes --quiet --channel conda-forge --prefix "$root/usr" --relocate-prefix /usr --always-copy python=3.11
    touch "$root/made"
}

# No package source here has a Python for musl, so Debian's source is compiled.
make_musl_root() {
    local root=$work/musl source=$work/python-source
    [[ -f $root/made ]] && return
    rm -rf "$root" "$source"
    mkdir -p "$root/lib" "$source/lists/partial"
    cp -L /lib/ld-musl-x86_64.so.1 "$root/lib"
    (
        cd "$source"
        local apt=(apt-get -qq -o "Dir::Etc::SourceList=$PWD/sources.list" -o Dir::Etc::SourceParts=none -o "Dir::State::Lists=$PWD/lists"
            -o "Dir::Cache=$PWD" -o APT::Sandbox::User=root)
        # shellcheck disable=SC2016
        apt-get indextargets --format 'deb-src $(REPO_URI) $(RELEASE) main' 'Origin: Debian' 'Label: Debian' | sort -u >sources.list
        "${apt[@]}" update
        "${apt[@]}" source --download-only python3.11
        tar -xf python3.11_*.orig.tar.?z --strip-components=1
        # Python 3.11 takes any Linux for glibc's, and would then look for the wrong extension modules.
        sed -i 's/^ *MULTIARCH=$($CC --print-multiarch.*/MULTIARCH=/' configure
        ./configure --quiet --prefix=/usr --build=x86_64-linux-musl --without-ensurepip --disable-test-modules --with-pkg-config=no CC=musl-gcc OPT=-O0 \
            LDFLAGS=-Wl,-z,stack-size=8388608
        # Its own way of building modules would take glibc's headers, so they are built in.
        sed 's/^\*shared\*/*static*/' Modules/Setup.stdlib >Modules/Setup.local
        make --silent Makefile
        make --silent --jobs "$(nproc)" pybuilddir.txt
        mkdir -p "$root"/usr/{bin,lib/python3.11/lib-dynload}
        rm -r Lib/test
        cp -r Lib/. build/lib.*/_sysconfigdata*.py "$root/usr/lib/python3.11"
        cp python "$root/usr/bin/python3"
    ) >"$services_dir/python-source.log" 2>&1
    touch "$root/made"
}

# in_root ROOT USER DIRECTORY COMMAND... runs it as a container would, with its own mounts of /proc and /dev.
in_root() {
    mkdir -p "$1"/{proc,dev}
    # shellcheck disable=SC2016
    exec unshare --mount sh -ec 'root=$1 user=$2 directory=$3; shift 3
        mount --rbind /proc "$root/proc"; mount --rbind /dev "$root/dev"
        exec unshare --root "$root" --wd "$directory" --setgid "$user" --setuid "$user" "$@"' sh "$@"
}
