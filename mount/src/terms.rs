//! What a connection's handshake settled, which holds for as long as the mount.

use fuser::{InitFlags, KernelConfig};
use serde::{Deserialize, Serialize};

const FUSE_INIT: u32 = 26;
/// A `fuse_in_header` and a `fuse_init_in`.
const HEADER_BYTES: usize = 40;
const REQUEST_BYTES: usize = HEADER_BYTES + 64;
/// Only the kernel acts on this, and it has its own.
const READAHEAD_BYTES: u32 = 128 << 10;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Terms {
    kernel_version: (u32, u32),
    offered: u64,
    agreed: u64,
}

impl Terms {
    pub(crate) fn new(config: &KernelConfig, agreed: InitFlags) -> Self {
        let (version, offered) = (config.kernel_abi(), config.capabilities().bits());
        Self { kernel_version: (version.0, version.1), offered, agreed: agreed.bits() }
    }

    pub(crate) fn agreed(&self) -> InitFlags {
        InitFlags::from_bits_retain(self.agreed)
    }

    /// The request with which the kernel began the handshake.
    pub(crate) fn opening_request(&self) -> Vec<u8> {
        let ((major, minor), flags) = (self.kernel_version, self.offered | InitFlags::FUSE_INIT_EXT.bits());
        let mut request = [REQUEST_BYTES as u32, FUSE_INIT].map(u32::to_ne_bytes).concat();
        request.resize(HEADER_BYTES, 0);
        let body = [major, minor, READAHEAD_BYTES, flags as u32, (flags >> 32) as u32];
        request.extend(body.map(u32::to_ne_bytes).concat());
        request.resize(REQUEST_BYTES, 0);
        request
    }
}
