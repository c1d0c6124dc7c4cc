// SPDX-License-Identifier: GPL-2.0

//! The network devices that the kernel says it cannot remove.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;
use std::time::{Duration, Instant};

/// The kernel repeats its complaint every ten seconds, so an older one has been settled.
const RECENT: Duration = Duration::from_secs(15);
/// For one reading. A flood of messages must not keep it going.
const MOST_RECORDS: usize = 100_000;

/// The device and its count, if the record is the kernel's complaint.
fn complaint(record: &str) -> Option<(&str, u64)> {
    let (heading, message) = record.lines().next()?.split_once(';')?;
    // What a process writes there has a facility in the upper bits.
    let priority: u64 = heading.split(',').next()?.parse().ok()?;
    let (name, count) = message
        .strip_prefix("unregister_netdevice: waiting for ")?
        .split_once(" to become free. Usage count = ")?;
    (priority < 8).then_some((name, count.parse().ok()?))
}

/// What is logged from its opening on. Reading takes nothing from other readers.
pub struct KernelLog {
    file: File,
    /// Each device's usage count, and when that was last read.
    complaints: BTreeMap<String, (u64, Instant)>,
}

impl KernelLog {
    pub fn open() -> io::Result<Self> {
        let mut file =
            (File::options().read(true).custom_flags(libc::O_NONBLOCK)).open("/dev/kmsg")?;
        file.seek(SeekFrom::End(0))?;
        Ok(Self {
            file,
            complaints: BTreeMap::new(),
        })
    }

    pub fn catch_up(&mut self) {
        self.complaints
            .retain(|_, (_, time)| time.elapsed() < RECENT);
        let mut buffer = [0; 8192];
        for _ in 0..MOST_RECORDS {
            let record = match self.file.read(&mut buffer) {
                Ok(length @ 1..) => String::from_utf8_lossy(&buffer[..length]),
                // Some records have been overwritten.
                Err(error) if error.kind() == ErrorKind::BrokenPipe => continue,
                _ => return,
            };
            if let Some((name, count)) = complaint(&record) {
                self.complaints.insert(name.into(), (count, Instant::now()));
            }
        }
    }

    /// The usage count of each device that was still stuck at the last reading.
    pub fn stuck(self) -> BTreeMap<String, u64> {
        (self
            .complaints
            .into_iter()
            .map(|(name, (count, _))| (name, count)))
        .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::complaint;

    #[test]
    fn only_the_kernel_can_complain() {
        let text =
            "unregister_netdevice: waiting for veth;0 to become free. Usage count = 2\n X=y\n";
        assert_eq!(
            complaint(&format!("0,512,9000000,-;{text}")),
            Some(("veth;0", 2))
        );
        assert_eq!(complaint(&format!("8,512,9000000,-;{text}")), None);
        assert_eq!(complaint("6,513,9000001,-;eth0: link up\n"), None);
    }
}
