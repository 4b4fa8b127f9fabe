//! Cores, ports and processes.

use std::{
    fs,
    net::{Ipv4Addr, TcpListener},
    process::{Child, Command, Stdio},
    sync::{
        LazyLock,
        atomic::{AtomicU16, Ordering},
    },
    thread,
    time::Duration,
};

use rustix::{
    process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit},
    thread::{CpuSet, sched_getaffinity, sched_setaffinity},
};

#[derive(Clone, Copy)]
pub(crate) enum Core {
    Proxy = 0,
    Load = 1,
}

/// Takes the generator's core, and as many descriptors as are allowed, for the proxies too.
pub(crate) fn prepare() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    pin(Core::Load);
}

/// Confines this thread, and what it starts from now on, to one core.
pub(crate) fn pin(core: Core) {
    static CORES: LazyLock<Vec<usize>> = LazyLock::new(|| {
        let allowed = sched_getaffinity(None).unwrap();
        (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect()
    });
    let mut only = CpuSet::new();
    only.set(*CORES.get(core as usize).expect("the benchmark needs two cores"));
    sched_setaffinity(None, &only).unwrap();
}

/// The first of eight free ports on loopback.
pub(crate) fn free_ports() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(9000);
    let is_free = |base: &u16| {
        (*base..base + 8).all(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
    };
    (0..100).map(|_| NEXT.fetch_add(8, Ordering::Relaxed)).find(is_free).unwrap()
}

/// A field of a process's status, such as `VmRSS`.
pub(crate) fn memory_kib(process: &Child, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    status.split_once(field).unwrap().1.split_whitespace().nth(1).unwrap().parse().unwrap()
}

/// A server on one core. Dropping it ends it.
pub(crate) struct Process(Child);

impl Process {
    /// Starts `command`, and waits until something listens on `port`.
    pub(crate) async fn start(command: &mut Command, core: Core, port: u16) -> Self {
        pin(core);
        let child = command.stdin(Stdio::null()).spawn();
        pin(Core::Load);
        let mut process = Self(child.unwrap());
        for _ in 0..3000 {
            assert_eq!(process.0.try_wait().unwrap(), None, "{command:?} ended");
            if tokio::net::TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await.is_ok() {
                return process;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        panic!("{command:?} did not start listening");
    }

    pub(crate) fn id(&self) -> u32 {
        self.0.id()
    }

    pub(crate) fn memory_kib(&self, field: &str) -> f64 {
        memory_kib(&self.0, field)
    }

    pub(crate) fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.0.id())).unwrap().count()
    }

    /// The time all its threads have spent running, in the kernel and out of it.
    pub(crate) fn cpu(&self) -> Duration {
        let threads = fs::read_dir(format!("/proc/{}/task", self.0.id())).unwrap();
        let stats = threads
            .filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
        Duration::from_nanos(
            stats.map(|stat| stat.split(' ').next().unwrap().parse::<u64>().unwrap()).sum(),
        )
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // A build that is being profiled writes its profile only if it ends by itself.
        if matches!(self.0.try_wait(), Ok(None)) {
            let _ = kill_process(Pid::from_child(&self.0), Signal::INT);
        }
        for _ in 0..200 {
            if !matches!(self.0.try_wait(), Ok(None)) {
                return;
            }
            thread::sleep(Duration::from_millis(10));
        }
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
