//! The chain against the simulation, the paper, and what can be worked out by hand.

use super::*;

const PAPER: Parameters = Parameters {
    buffer: 50,
    per_poll: 50,
    poll: 10.0,
    attack_rate: 20.0,
    event_rate: 0.3,
    polled_events: 3,
};

fn both(parameters: Parameters) -> [[f64; 2]; 2] {
    let simulated = simulation::loss(&parameters, &mut Rng::with_seed(SEED));
    [chain::loss(&parameters).unwrap(), simulated].map(|it| [it.unsolicited_loss, it.polled_loss])
}

/// The paper's mean relative errors: its table I for m = 50, and its text for m = 30.
#[test]
fn the_chain_and_the_simulation_agree_as_closely_as_in_the_paper() {
    for (per_poll, bounds) in [(50, [0.0056, 0.0105]), (30, [0.0080, 0.0066])] {
        let rates = [5.0, 7.0, 12.0, 20.0];
        let results = rates.map(|attack_rate| both(Parameters { per_poll, attack_rate, ..PAPER }));
        for (kind, bound) in bounds.into_iter().enumerate() {
            let errors =
                results.map(|[chain, simulated]| (chain[kind] / simulated[kind] - 1.0).abs());
            assert!(errors.iter().sum::<f64>() / 4.0 < bound, "m = {per_poll}: {errors:?}");
        }
    }
}

/// Only near balance does the chain have more than one likely state.
#[test]
fn they_agree_where_arrivals_and_polls_nearly_balance() {
    for attack_rate in [2.4, 2.5] {
        let [chain, simulated] =
            both(Parameters { buffer: 36, per_poll: 30, attack_rate, ..PAPER });
        assert!(chain[0] > 0.001, "{chain:?}");
        let is_close = |kind: usize| (chain[kind] / simulated[kind] - 1.0).abs() < 0.05;
        assert!(is_close(0) && is_close(1), "{attack_rate}: {chain:?} {simulated:?}");
    }
}

#[test]
fn a_buffer_of_one_loses_all_but_the_first_event_of_an_interval() {
    let alone = Parameters { buffer: 1, per_poll: 1, attack_rate: 0.0, polled_events: 0, ..PAPER };
    let expected = 1.0 - (1.0 - (-3.0f64).exp()) / 3.0;
    let [chain, simulated] = both(alone);
    assert!((chain[0] - expected).abs() < 1e-5 && (simulated[0] - expected).abs() < 2e-3);
    assert_eq!([chain[1], simulated[1]], [0.0; 2]);
}

#[test]
fn a_large_buffer_that_gains_on_its_polls_still_loses_the_excess() {
    let large = Parameters { buffer: 5000, per_poll: 30, attack_rate: 3.0, ..PAPER };
    let [large, small] =
        [large, Parameters { buffer: 90, ..large }].map(|it| chain::loss(&it).unwrap());
    assert!((large.unsolicited_loss - small.unsolicited_loss).abs() < 1e-6, "{large:?} {small:?}");
    assert!((0.1..0.2).contains(&large.unsolicited_loss));
}

/// This one is quick to solve, since its state can hardly fall, but its matrix takes 4 GB.
#[test]
fn a_chain_that_would_exhaust_memory_is_refused() {
    let (buffer, per_poll) = (1_000_000, 773);
    let wide = Parameters { buffer, per_poll, event_rate: 100.0, attack_rate: 0.0, ..PAPER };
    assert!(chain::loss(&wide).unwrap_err().to_string().contains("too much memory"));
}

#[test]
fn a_relay_that_outruns_its_share_for_good_is_not_called_protected() {
    let busy =
        Parameters { buffer: 500, per_poll: 500, event_rate: 60.0, attack_rate: 99.0, ..PAPER };
    let protected = protected::loss(&busy, &mut Rng::with_seed(SEED));
    assert!(
        protected.loss.unsolicited_loss > 0.3 && protected.max_delay_s > 100.0,
        "{protected:?}"
    );
}
