//! Where workers run, and at what priority.

use std::process::Command;

use baywall_tests::frames::Stream;
use baywall_tests::{
    Appliance, Run, assert_mentions, cpus_for_two_queues, eventually_eq, lab, pin_to_cpu,
};

/// The CPUs that the first worker may use, and its scheduling policy and priority.
fn placement(appliance: &Appliance) -> (String, String) {
    let threads = appliance.threads("Cpus_allowed_list");
    let (id, _, cpus) = threads.into_iter().find(|(_, name, _)| name == "worker 0").unwrap();
    let lines = Command::new("chrt").args(["--pid", &id.to_string()]).succeed();
    let values = lines.lines().take(2).map(|line| line.rsplit(' ').next().unwrap());
    (cpus, Vec::from_iter(values).join(" "))
}

/// It needs userspace, since it names a revision.
fn rule() -> String {
    Stream::goose(1).rule("conf_rev = 1\nmax_rate = 100000")
}

#[test]
fn a_worker_follows_its_frames_in_real_time_until_it_must_spin() {
    let Some(cpus) = cpus_for_two_queues() else { return };
    let lab = lab!();
    let bay = lab.bay();
    let mut appliance = bay.start(&rule());
    let (near, far) = bay.taps();
    let (anywhere, _) = placement(&appliance);
    for cpu in cpus {
        pin_to_cpu(cpu);
        eventually_eq("its placement", (cpu.to_string(), "SCHED_FIFO 1".into()), || {
            near.cross(&far, &[Stream::goose(1).frame(0)]);
            placement(&appliance)
        });
    }
    bay.write_policy(&format!("ports.poll = 'busy'\n{}", rule()));
    appliance.reload();
    eventually_eq("its placement", (anywhere, "SCHED_OTHER 0".into()), || placement(&appliance));
}

#[test]
fn a_worker_that_may_not_be_real_time_does_not_follow_its_frames() {
    let Some([cpu, _]) = cpus_for_two_queues() else { return };
    let lab = lab!();
    let bay = lab.bay();
    let appliance = bay.start_under(
        "setpriv --inh-caps=-all --bounding-set=-sys_nice prlimit --rtprio=0",
        &rule(),
    );
    let (near, far) = bay.taps();
    let (anywhere, _) = placement(&appliance);
    pin_to_cpu(cpu);
    Stream::goose(1).frames(0..10).into_iter().for_each(|frame| near.cross(&far, &[frame]));
    assert_eq!(placement(&appliance), (anywhere, "SCHED_OTHER 0".into()));
}

#[test]
fn the_policy_can_fix_a_workers_cpu_and_priority() {
    let Some([sender, worker]) = cpus_for_two_queues() else { return };
    let lab = lab!();
    let bay = lab.bay();
    let missing = bay.spawn(&format!("ports.cpus = [8191]\n{}", rule()), &[]).wait().exited(1);
    assert_mentions!(missing.stderr, "CPU 8191");

    let appliance =
        bay.start(&format!("ports.cpus = [{worker}]\nports.realtime_priority = 7\n{}", rule()));
    let (near, far) = bay.taps();
    pin_to_cpu(sender);
    Stream::goose(1).frames(0..10).into_iter().for_each(|frame| near.cross(&far, &[frame]));
    assert_eq!(placement(&appliance), (worker.to_string(), "SCHED_FIFO 7".into()));
}
