//! libsrtp 2, loaded at run time so that building needs neither it nor its headers.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_int, c_uint, c_ulong, c_void};
use std::{mem, ptr};

const SSRC_SPECIFIC: c_int = 1;
/// `SRTP_MAX_TRAILER_LEN`: what `srtp_protect` may write behind a packet.
pub const MAX_TRAILER: usize = 16 + 128;

/// `srtp_crypto_policy_t`.
type CryptoPolicy = [c_int; 6];

/// `srtp_policy_t`.
#[repr(C)]
struct Policy {
    ssrc_type: c_int,
    ssrc: c_uint,
    rtp: CryptoPolicy,
    rtcp: CryptoPolicy,
    key: *const u8,
    keys: *const c_void,
    key_count: c_ulong,
    ekt: *const c_void,
    window_size: c_ulong,
    allow_repeat_tx: c_int,
    encrypted_extensions: *const c_int,
    encrypted_extension_count: c_int,
    next: *const c_void,
}

type Transform = unsafe extern "C" fn(*mut c_void, *mut u8, *mut c_int) -> c_int;

#[derive(Clone, Copy)]
pub struct Library {
    set_gcm: unsafe extern "C" fn(*mut CryptoPolicy),
    create: unsafe extern "C" fn(*mut *mut c_void, *const Policy) -> c_int,
    dealloc: unsafe extern "C" fn(*mut c_void) -> c_int,
    protect: Transform,
    unprotect: Transform,
}

impl Library {
    /// `None` if it is not installed, or was built without GCM.
    pub fn load() -> Option<Self> {
        // SAFETY: the library stays loaded, and each symbol gets its type from srtp.h.
        unsafe {
            let handle = libc::dlopen(c"libsrtp2.so.1".as_ptr(), libc::RTLD_NOW);
            let init: unsafe extern "C" fn() -> c_int = function(handle, c"srtp_init")?;
            (init() == 0).then_some(Self {
                set_gcm: function(handle, c"srtp_crypto_policy_set_aes_gcm_128_16_auth")?,
                create: function(handle, c"srtp_create")?,
                dealloc: function(handle, c"srtp_dealloc")?,
                protect: function(handle, c"srtp_protect")?,
                unprotect: function(handle, c"srtp_unprotect")?,
            })
        }
    }

    /// One AEAD_AES_128_GCM stream, in one direction.
    pub fn session(self, key_and_salt: &[u8; 28], ssrc: u32) -> Session {
        let mut session = ptr::null_mut();
        // SAFETY: zeros are a valid policy, and the key has the 28 bytes that the suite reads.
        let status = unsafe {
            let mut policy: Policy = mem::zeroed();
            (policy.ssrc_type, policy.ssrc) = (SSRC_SPECIFIC, ssrc);
            policy.key = key_and_salt.as_ptr();
            (self.set_gcm)(&mut policy.rtp);
            (self.set_gcm)(&mut policy.rtcp);
            (self.create)(&mut session, &policy)
        };
        assert_eq!(status, 0, "srtp_create");
        Session {
            library: self,
            session,
        }
    }
}

/// # Safety
///
/// `handle` is null or from `dlopen`, and `F` is the type of a pointer to the function `name`.
unsafe fn function<F>(handle: *mut c_void, name: &CStr) -> Option<F> {
    // SAFETY: as the caller promises.
    unsafe {
        let symbol = libc::dlsym(ptr::NonNull::new(handle)?.as_ptr(), name.as_ptr());
        (!symbol.is_null()).then(|| mem::transmute_copy(&symbol))
    }
}

pub struct Session {
    library: Library,
    session: *mut c_void,
}

impl Session {
    pub fn protect(&mut self, buffer: &mut [u8], len: usize) -> usize {
        assert!(len + MAX_TRAILER <= buffer.len());
        self.apply(self.library.protect, buffer, len)
    }

    pub fn unprotect(&mut self, packet: &mut [u8]) -> usize {
        self.apply(self.library.unprotect, packet, packet.len())
    }

    fn apply(&mut self, transform: Transform, buffer: &mut [u8], len: usize) -> usize {
        assert!(buffer.as_ptr().cast::<u32>().is_aligned());
        let mut len = len as c_int;
        // SAFETY: the session is live, and the buffer is aligned and has the room that is needed.
        let status = unsafe { transform(self.session, buffer.as_mut_ptr(), &mut len) };
        assert_eq!(status, 0, "libsrtp refused a packet");
        len as usize
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // SAFETY: the session came from `srtp_create`, and is not used again.
        unsafe { (self.library.dealloc)(self.session) };
    }
}
