//! The eBPF programs, loaded, and their maps.

mod counts;
mod policy;
#[cfg(test)]
mod tests;

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use anyhow::{Context, Result};
use aya::maps::{DevMap, Map, MapData, XskMap};
use aya::programs::{Program, RawTracePoint, SchedClassifier, Xdp, loaded_programs};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use baywall_common::Port;

pub use self::counts::Counts;
use self::policy::PolicyMaps;
use crate::engine::tables::Compiled;

const OBJECT: &[u8] = aya::include_bytes_aligned!("../../../bpf/baywall.o");
const XDP_PROGRAM: &str = "baywall_filter";
const EGRESS_PROGRAM: &str = "baywall_silence";
const TRACEPOINTS: [(&str, &str); 2] =
    [("baywall_refused", "xdp_redirect_err"), ("baywall_flushed", "xdp_devmap_xmit")];

/// Dropping it leaves attached programs running, with the policy that they have.
pub struct Kernel {
    pub policy: PolicyMaps,
    pub counts: Counts,
    ebpf: Ebpf,
    sockets: XskMap<MapData>,
    diagnostics: EbpfLogger<&'static dyn log::Log>,
}

/// A value as a map holds it.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Plain<T>(T);

// SAFETY: it wraps only `baywall_common`'s map layouts: integers, with no padding.
unsafe impl<T: Copy + 'static> aya::Pod for Plain<T> {}

impl Kernel {
    /// Loads the programs for the ports with these indexes, and attaches nothing.
    pub fn load(tables: &Compiled, ports: [u32; 2]) -> Result<Kernel> {
        const HINT: &str = "it needs Linux 6.4 or later, or a current 6.1, with CONFIG_BPF_SYSCALL, CONFIG_XDP_SOCKETS and CONFIG_NET_CLS_BPF";
        // Nothing is relocated against the kernel's types, and reading them takes 30 MB.
        let mut ebpf = EbpfLoader::new()
            .verifier_log_level(aya::VerifierLogLevel::STATS)
            .btf(None)
            .load(OBJECT)
            .with_context(|| format!("cannot create the eBPF maps: {HINT}"))?;
        let diagnostics = EbpfLogger::init(&mut ebpf)?;
        let refused = |name: &str| format!("the kernel refused the eBPF program {name}: {HINT}");
        let filter = <&mut Xdp>::try_from(program(&mut ebpf, XDP_PROGRAM)?)?;
        filter.load().with_context(|| refused(XDP_PROGRAM))?;
        let egress = <&mut SchedClassifier>::try_from(program(&mut ebpf, EGRESS_PROGRAM)?)?;
        egress.load().with_context(|| refused(EGRESS_PROGRAM))?;

        let Some(Map::DevMap(devices)) = ebpf.map("PORTS") else {
            anyhow::bail!("no map is named PORTS")
        };
        let ports_id = devices.info()?.id();
        let mut devices: DevMap<_> = take(&mut ebpf, "PORTS")?;
        for (slot, index) in (0..).zip(ports) {
            devices.set(slot, index, None, 0)?;
        }
        let mut kernel = Kernel {
            policy: PolicyMaps::new(&mut ebpf)?,
            counts: Counts::new(&mut ebpf)?,
            sockets: take(&mut ebpf, "SOCKETS")?,
            diagnostics,
            ebpf,
        };
        let outside = ports[Port::Outside as usize];
        kernel
            .policy
            .control(|control| (control.outside, control.ports_id) = (outside, ports_id))?;
        kernel.policy.install(tables)?;
        Ok(kernel)
    }

    /// Starts counting the forwarded frames that a port then fails to send.
    pub fn watch_losses(&mut self) -> Result<()> {
        for (name, tracepoint) in TRACEPOINTS {
            let program = <&mut RawTracePoint>::try_from(program(&mut self.ebpf, name)?)?;
            program.load()?;
            program.attach(tracepoint).with_context(|| format!("tracepoint {tracepoint}"))?;
        }
        Ok(())
    }

    pub fn xdp_program(&self) -> Result<BorrowedFd<'_>> {
        self.descriptor(XDP_PROGRAM)
    }

    pub fn xdp_program_id(&self) -> Result<u32> {
        Ok(self.loaded(XDP_PROGRAM)?.info()?.id())
    }

    pub fn egress_program(&self) -> Result<BorrowedFd<'_>> {
        self.descriptor(EGRESS_PROGRAM)
    }

    pub fn set_socket(&mut self, slot: u32, socket: BorrowedFd<'_>) -> Result<()> {
        Ok(self.sockets.set(slot, socket.as_raw_fd(), 0)?)
    }

    /// Passes the programs' diagnostics to the `log` crate.
    pub fn flush_diagnostics(&mut self) {
        self.diagnostics.flush();
    }

    /// Loads the programs for [`Kernel::test_run`]. The calling thread moves to an empty network
    /// namespace, whose loopback interface stands for both ports.
    #[cfg(any(test, feature = "internals"))]
    pub fn load_apart(tables: &Compiled) -> Result<Kernel> {
        // SAFETY: the call takes no pointer.
        super::sys::check("unshare", unsafe { libc::unshare(libc::CLONE_NEWNET) })?;
        Kernel::load(tables, [super::sys::interface_index("lo")?; 2])
    }

    /// Runs the XDP program on a frame. Returns its XDP action, and the mean time of a run.
    #[cfg(any(test, feature = "internals"))]
    pub fn test_run(
        &mut self,
        port: Port,
        frame: &[u8],
        repeat: u32,
    ) -> Result<(u32, std::time::Duration)> {
        use aya::programs::{TestRun, TestRunOptions};
        // A test frame arrives on the loopback interface.
        let outside = if port == Port::Outside { super::sys::interface_index("lo")? } else { 0 };
        self.policy.control(|control| control.outside = outside)?;
        let program = <&mut Xdp>::try_from(program(&mut self.ebpf, XDP_PROGRAM)?)?;
        let result = program.test_run(TestRunOptions {
            data_in: Some(frame),
            repeat,
            ..TestRunOptions::new()
        })?;
        Ok((result.return_value, result.duration))
    }

    fn descriptor(&self, name: &str) -> Result<BorrowedFd<'_>> {
        Ok(self.loaded(name)?.fd()?.as_fd())
    }

    fn loaded(&self, name: &str) -> Result<&Program> {
        self.ebpf.program(name).with_context(|| format!("no program is named {name}"))
    }
}

/// Whether the program with this ID has our name. It takes CAP_SYS_ADMIN to tell.
pub fn is_ours(id: u32) -> bool {
    let program = loaded_programs().map_while(Result::ok).find(|program| program.id() == id);
    program.is_some_and(|program| program.name_as_str().is_some_and(|name| name == XDP_PROGRAM))
}

fn program<'a>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut Program> {
    ebpf.program_mut(name).with_context(|| format!("no program is named {name}"))
}

fn take<T: TryFrom<Map, Error = aya::maps::MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<T> {
    let map = ebpf.take_map(name).with_context(|| format!("no map is named {name}"))?;
    T::try_from(map).with_context(|| format!("map {name}"))
}
