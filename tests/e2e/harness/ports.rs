//! Hands out ports that no other test uses, in this run or in any other on the machine.

use std::{fs::File, ops::Range};

use super::wait_for;

/// Below the ports that the kernel gives to outgoing connections.
const POOL: Range<u16> = 30_208..32_768;
const BLOCK: u16 = 64;

/// Owns blocks of ports through locked files, which the kernel frees however the test ends.
#[derive(Default)]
pub struct Ports {
    locks: Vec<File>,
    free: Range<u16>,
}

impl Ports {
    /// The first of `count` consecutive ports.
    pub fn take(&mut self, count: u16) -> u16 {
        assert!(count <= BLOCK, "at most {BLOCK} ports are consecutive");
        if self.free.len() < count.into() {
            let (first, lock) = wait_for("a free block of ports", any_block);
            self.locks.push(lock);
            self.free = first..first + BLOCK;
        }
        self.free.start += count;
        self.free.start - count
    }
}

fn any_block() -> Option<(u16, File)> {
    let mut firsts: Vec<u16> = POOL.step_by(BLOCK.into()).collect();
    fastrand::shuffle(&mut firsts);
    firsts.into_iter().find_map(|first| {
        let path = std::env::temp_dir().join(format!("slotwise-test-ports-{first}.lock"));
        let lock = File::open(&path).or_else(|_| File::create(&path)).ok()?;
        lock.try_lock().ok()?;
        (first..first + BLOCK).all(is_free).then_some((first, lock))
    })
}

/// Binds without listening: a child that another thread forks just now inherits the socket for a
/// moment, and a listening one would keep the port from its server.
fn is_free(port: u16) -> bool {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(([127, 0, 0, 1], port).into()).is_ok()
}
