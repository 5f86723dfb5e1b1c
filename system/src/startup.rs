//! What is done before `main`, in any program that has this crate: a user's executor cannot be asked to do it.

#[used]
#[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func"))]
#[cfg_attr(not(target_vendor = "apple"), unsafe(link_section = ".init_array"))]
static BEFORE_MAIN: extern "C" fn() = before_main;

extern "C" fn before_main() {
    #[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
    use_built_in_name_services();
    crate::watchdog::take_over_if_asked();
}

/// `nsswitch.conf` may name plugins, such as mDNS. They are built for the machine's own glibc, and would crash ours.
#[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
fn use_built_in_name_services() {
    use std::ffi::{c_char, c_int};
    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
    }
    for (database, services) in [(c"hosts", c"files dns"), (c"passwd", c"files"), (c"services", c"files")] {
        // SAFETY: both are C strings, and there is no other thread yet.
        unsafe { __nss_configure_lookup(database.as_ptr(), services.as_ptr()) };
    }
}

/// Whether this crate is in a library that another program has loaded. To run that program again would not run this.
pub fn is_in_shared_library() -> bool {
    // SAFETY: the struct is plain pointers, and `dladdr` leaves a C string in it when it succeeds.
    let file = unsafe {
        let mut found: libc::Dl_info = std::mem::zeroed();
        if libc::dladdr(BEFORE_MAIN as *const _, &raw mut found) == 0 || found.dli_fname.is_null() {
            return false;
        }
        std::ffi::CStr::from_ptr(found.dli_fname).to_string_lossy()
    };
    [".so", ".dylib", ".node"].iter().any(|ending| file.ends_with(ending))
}
