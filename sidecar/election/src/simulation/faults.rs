//! What can go wrong, and what users do meanwhile. A number after a pod is how long it lasts.

use super::logs::Log;
use super::world::{PODS, World, member};
use crate::{Members, Standing, Version, Wanted};

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    CrashServer(usize, u64),
    CrashSidecar(usize, u64),
    /// Without `appendfsync always`, the end of its log goes too.
    Reboot(usize, u64),
    RebootAll(u64),
    /// Its server ends, and the end of its log is gone though the machine stays up: it was cut by `check --fix`, or had
    /// not been synced when the volume failed, as under `everysec` or `no-appendfsync-on-rewrite`.
    LoseWrites(usize, u64),
    LoseVolume(usize, u64),
    PauseServer(usize, u64),
    PauseSidecar(usize, u64),
    PauseNode(usize, u64),
    /// From its peers and the API server.
    Isolate(usize, u64),
    CutFromPeers(usize, u64),
    /// What the first sends does not reach the second.
    CutOneWay(usize, usize, u64),
    CutFromApi(usize, u64),
    /// Its link is up and it takes nothing.
    StallReplica(usize, u64),
    ApiDown(u64),
    ApiReadOnly(u64),
    /// Something else writes to the Lease.
    TouchLease,
    SwitchOver(usize),
    Leave(usize),
    Respec(Wanted),
}

impl World {
    pub fn random_spec(&mut self) -> Wanted {
        let instances =
            self.random.pick(if self.wild_clocks { &[3, 3, 4, 5] } else { &[1, 2, 2, 3, 3, 3, 3, 4, 5, 5][..] });
        let quorum = self.wild_clocks || self.random.percent(75);
        Wanted { instances: Members::first(instances), quorum, retained: Members::NONE }
    }

    pub fn random_fault(&mut self) -> Fault {
        let any = self.random.within(0..self.running().len() as u64) as usize;
        let pod = if self.random.percent(50) { self.primary() } else { any };
        let longest = self.random.pick(&[500, 3_000, 8_000, 15_000]);
        let time = self.random.within(1..longest);
        match self.random.within(0..24) {
            0 | 1 => Fault::CrashServer(pod, time),
            2 => Fault::CrashSidecar(pod, time),
            3 => Fault::Reboot(pod, time),
            4 if self.random.percent(30) => Fault::RebootAll(time),
            4 | 5 => Fault::LoseVolume(pod, time),
            6 => Fault::PauseServer(pod, time),
            7 => Fault::PauseSidecar(pod, time),
            8 => Fault::PauseNode(pod, time),
            9 | 10 => Fault::Isolate(pod, time),
            11 => Fault::CutFromPeers(pod, time),
            12 => Fault::CutOneWay(pod, any, time),
            13 => Fault::CutFromApi(pod, time * 2),
            14 => Fault::StallReplica(any, time),
            15 => Fault::ApiDown(time),
            16 => Fault::ApiReadOnly(time),
            17 => Fault::TouchLease,
            18 => Fault::SwitchOver(pod),
            19 => Fault::Leave(pod),
            20 => Fault::LoseWrites(pod, time),
            _ => Fault::Respec(self.random_spec()),
        }
    }

    pub fn inject(&mut self, fault: Fault) {
        if self.verbose {
            println!("{:>6} {fault:?}", self.now);
        }
        let now = self.now;
        let extend = |until: &mut u64, time: u64| *until = (*until).max(now + time);
        match fault {
            Fault::CrashServer(pod, time) => {
                self.pods[pod].server = None;
                extend(&mut self.pods[pod].server_down_until, time);
            }
            Fault::CrashSidecar(pod, time) => {
                self.pods[pod].sidecar = None;
                extend(&mut self.pods[pod].sidecar_down_until, time);
            }
            Fault::Reboot(index, time) => {
                self.stop(index, time);
                if !self.fsync_always {
                    self.cut_log(index);
                }
            }
            Fault::LoseWrites(index, time) => {
                self.inject(Fault::CrashServer(index, time));
                self.cut_log(index);
            }
            Fault::RebootAll(longest) => {
                for pod in 0..PODS {
                    let time = self.random.within(0..longest);
                    self.inject(Fault::Reboot(pod, time));
                }
            }
            Fault::LoseVolume(pod, time) => {
                self.stop(pod, time);
                let pod = &mut self.pods[pod];
                (pod.log, pod.standing, pod.members) = (Log::default(), Standing::Lost, Members::NONE);
            }
            Fault::PauseServer(pod, time) => extend(&mut self.pods[pod].server_paused_until, time),
            Fault::PauseSidecar(pod, time) => extend(&mut self.pods[pod].sidecar_paused_until, time),
            Fault::PauseNode(pod, time) => {
                self.inject(Fault::PauseServer(pod, time));
                self.inject(Fault::PauseSidecar(pod, time));
            }
            Fault::Isolate(pod, time) => {
                self.inject(Fault::CutFromPeers(pod, time));
                self.inject(Fault::CutFromApi(pod, time));
            }
            Fault::CutFromPeers(pod, time) => {
                for other in 0..PODS {
                    extend(&mut self.cut_until[pod][other], time);
                    extend(&mut self.cut_until[other][pod], time);
                }
            }
            Fault::CutOneWay(from, to, time) => extend(&mut self.cut_until[from][to], time),
            Fault::CutFromApi(pod, time) => extend(&mut self.api_cut_until[pod], time),
            Fault::StallReplica(pod, time) => extend(&mut self.stalled_until[pod], time),
            Fault::ApiDown(time) => self.api_cut_until.iter_mut().for_each(|until| extend(until, time)),
            Fault::ApiReadOnly(time) => extend(&mut self.api_read_only_until, time),
            Fault::TouchLease => self.lease.version = Version(self.lease.version.0 + 1),
            Fault::SwitchOver(index) | Fault::Leave(index) => {
                let clock = self.pods[index].clock(now);
                match (self.pods[index].node(), fault) {
                    (Some(node), Fault::Leave(_)) => node.leave(clock),
                    (Some(node), _) => node.switch_over(Members::ALL.without(member(index)), clock),
                    (None, _) => {}
                }
            }
            Fault::Respec(wanted) => self.respec(wanted),
        }
    }

    pub fn respec(&mut self, wanted: Wanted) {
        self.wanted = wanted;
        self.has_always_needed_a_majority &= wanted.needs_a_majority();
    }

    fn cut_log(&mut self, index: usize) {
        let pod = &mut self.pods[index];
        pod.log = self.histories.cut(pod.log, pod.log.end.saturating_sub(self.random.within(0..8)));
        match pod.standing {
            Standing::Whole => pod.standing = Standing::Unsynced,
            Standing::Sole => pod.has_lost_writes = true,
            _ => {}
        }
    }

    fn stop(&mut self, pod: usize, time: u64) {
        self.inject(Fault::CrashServer(pod, time));
        self.inject(Fault::CrashSidecar(pod, time));
    }
}
