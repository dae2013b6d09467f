//! The few commands of `bpf(2)` that the relay uses. Every object lasts only as long as a
//! descriptor names it: nothing is pinned.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use memmap2::{MmapOptions, MmapRaw};
use rustix::io::Errno;

use super::assembler::Instruction;

#[derive(Clone, Copy)]
enum Command {
    CreateMap = 0,
    UpdateElement = 2,
    DeleteElement = 3,
    LoadProgram = 5,
    GetInfo = 15,
    CreateLink = 28,
    UpdateLink = 29,
}

const MAP_TYPE_HASH: u32 = 1;
const MAP_TYPE_ARRAY: u32 = 2;
const MAP_TYPE_XSKMAP: u32 = 17;
const NO_PREALLOCATION: u32 = 1;
const MAPPABLE: u32 = 1 << 10;
const PROGRAM_TYPE_XDP: u32 = 6;
const ATTACH_TYPE_XDP: u32 = 37;
const LOAD_ATTEMPTS: usize = 8;

/// # Safety
///
/// `arguments` must be the start of `union bpf_attr` as `command` reads it, without padding, and
/// the addresses in it must be valid for what the command does with them.
unsafe fn bpf<T>(command: Command, mut arguments: T) -> io::Result<i32> {
    let len = size_of::<T>() as libc::c_uint;
    // SAFETY: passed on to the caller.
    match unsafe { libc::syscall(libc::SYS_bpf, command as i32, &raw mut arguments, len) } {
        result @ 0.. => Ok(result as i32),
        _ => Err(io::Error::last_os_error()),
    }
}

/// # Safety
///
/// As for [`bpf`], and `command` must return a new descriptor.
unsafe fn create<T>(command: Command, arguments: T) -> io::Result<OwnedFd> {
    // SAFETY: passed on to the caller.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(command, arguments)?)) }
}

fn number(descriptor: &impl AsFd) -> u32 {
    descriptor.as_fd().as_raw_fd() as u32
}

/// A table that the program looks things up in. `K` and `V` must have no padding.
pub(super) struct Map<K, V> {
    descriptor: OwnedFd,
    entries: PhantomData<fn(K, V)>,
}

#[repr(C)]
struct ElementArguments {
    map: u32,
    unused: u32,
    key: u64,
    value: u64,
}

impl<K, V> Map<K, V> {
    fn create(kind: u32, capacity: u32, flags: u32) -> io::Result<Self> {
        let key_len = size_of::<K>() as u32;
        let arguments = [kind, key_len, size_of::<V>() as u32, capacity, flags];
        Ok(Self {
            // SAFETY: these are the command's first five arguments, and none is an address.
            descriptor: unsafe { create(Command::CreateMap, arguments)? },
            entries: PhantomData,
        })
    }

    pub fn hash(capacity: u32) -> io::Result<Self> {
        Self::create(MAP_TYPE_HASH, capacity, NO_PREALLOCATION)
    }

    pub fn insert(&self, key: &K, value: &V) -> io::Result<()> {
        self.change(Command::UpdateElement, key, Some(value))
    }

    pub fn remove(&self, key: &K) {
        // It fails only if there is no such entry.
        let _ = self.change(Command::DeleteElement, key, None);
    }

    fn change(&self, command: Command, key: &K, value: Option<&V>) -> io::Result<()> {
        let arguments = ElementArguments {
            map: number(self),
            unused: 0,
            key: std::ptr::from_ref(key) as u64,
            value: value.map_or(0, |value| std::ptr::from_ref(value) as u64),
        };
        // SAFETY: the kernel reads a key and a value of the sizes that the map was made with.
        unsafe { bpf(command, arguments) }.map(drop)
    }
}

impl Map<u32, i32> {
    /// An array of the descriptors of AF_XDP sockets. A socket that is closed leaves it.
    pub fn of_sockets(len: u32) -> io::Result<Self> {
        Self::create(MAP_TYPE_XSKMAP, len, 0)
    }
}

impl<K, V> AsFd for Map<K, V> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

/// A type that the program and the relay may both use at once.
///
/// # Safety
///
/// It must consist of atomic integers alone, and its size must be a multiple of 8.
pub(super) unsafe trait Shared: Sync {}

/// An array that the program looks things up in, and that is also mapped into our memory.
pub(super) struct SharedArray<T> {
    map: Map<u32, T>,
    memory: MmapRaw,
    len: usize,
}

impl<T: Shared> SharedArray<T> {
    pub fn new(len: usize) -> io::Result<Self> {
        let map = Map::create(MAP_TYPE_ARRAY, len as u32, MAPPABLE)?;
        let bytes = len * size_of::<T>();
        let memory = MmapOptions::new().len(bytes).map_raw(&map.descriptor)?;
        Ok(Self { map, memory, len })
    }

    #[inline]
    pub fn get(&self, index: usize) -> &T {
        // SAFETY: the mapping starts on a page, and holds `len` values without gaps for as long as
        // `self` lives. Any bits are valid for them, and both sides change them only atomically.
        let values = unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), self.len) };
        &values[index]
    }
}

impl<T> AsFd for SharedArray<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.map.as_fd()
    }
}

/// An XDP program that the kernel has verified.
pub(super) struct Program(OwnedFd);

#[derive(Clone, Copy)]
#[repr(C)]
struct LoadArguments {
    kind: u32,
    len: u32,
    instructions: u64,
    licence: u64,
    log_level: u32,
    log_len: u32,
    log: u64,
    kernel_version: u32,
    flags: u32,
    name: [u8; 16],
}

impl Program {
    /// If the kernel's verifier objects, the error has its last words.
    pub fn load(instructions: &[Instruction]) -> io::Result<Self> {
        let mut log = vec![0u8; 1 << 20];
        let arguments = LoadArguments {
            kind: PROGRAM_TYPE_XDP,
            len: instructions.len() as u32,
            instructions: instructions.as_ptr() as u64,
            licence: c"MIT OR Apache-2.0".as_ptr() as u64,
            log_level: 1,
            log_len: log.len() as u32,
            log: log.as_mut_ptr() as u64,
            kernel_version: 0,
            flags: 0,
            name: *b"mcx_relay\0\0\0\0\0\0\0",
        };
        // SAFETY: the three addresses are valid for the stated lengths during the call.
        let load = || unsafe { create(Command::LoadProgram, arguments) };
        // The verifier gives up whenever the thread has a signal or other work of the kernel's waiting.
        let is_interrupted = |error: &io::Error| error.kind() == io::ErrorKind::WouldBlock;
        let loaded = (1..LOAD_ATTEMPTS).fold(load(), |last, _| match last {
            Err(error) if is_interrupted(&error) => load(),
            settled => settled,
        });
        loaded.map(Self).map_err(|error| {
            let log = String::from_utf8_lossy(&log);
            // The very last line has only statistics.
            match log.trim_end_matches('\0').lines().nth_back(1) {
                Some(reason) => io::Error::other(format!("{reason}: {error}")),
                None => error,
            }
        })
    }

    /// In the driver if that can run XDP programs, and otherwise just behind it.
    pub fn attach(&self, interface: u32) -> io::Result<Link> {
        let arguments = [number(&self.0), interface, ATTACH_TYPE_XDP];
        // SAFETY: these are the command's first three arguments, and none is an address.
        unsafe { create(Command::CreateLink, arguments) }.map(Link)
    }

    /// Takes the place of the link's program, between two packets.
    pub fn take_over(&self, link: &Link) -> io::Result<()> {
        // SAFETY: these are the command's first two arguments, and neither is an address.
        unsafe { bpf(Command::UpdateLink, [number(&link.0), number(&self.0)]) }.map(drop)
    }
}

/// Keeps a program attached to an interface. When its last descriptor is closed, however the
/// process ends, the kernel detaches the program.
pub(super) struct Link(pub OwnedFd);

#[repr(C)]
struct InfoArguments {
    object: u32,
    len: u32,
    info: u64,
}

impl Link {
    /// The index of the interface. It fails if that has been removed.
    pub fn interface(&self) -> io::Result<u32> {
        let mut info = [0u32; 6];
        let arguments = InfoArguments {
            object: number(&self.0),
            len: size_of_val(&info) as u32,
            info: info.as_mut_ptr() as u64,
        };
        // SAFETY: the kernel writes at most `len` bytes to `info`, during the call.
        unsafe { bpf(Command::GetInfo, arguments)? };
        // `bpf_link_info` has a type, two ids and padding before it.
        match info[4] {
            0 => Err(Errno::NODEV.into()),
            index => Ok(index),
        }
    }
}
