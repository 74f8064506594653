//! The digits of a double by Grisu2 (Loitsch, "Printing floating-point numbers quickly and accurately with integers").
//!
//! They always read back as the same double, but about once in a thousand they are not the shortest that would. The
//! standard library's are, so it would print other scores than Valkey.

/// `mantissa * 2^exponent`.
#[derive(Clone, Copy)]
struct Float {
    mantissa: u64,
    exponent: i32,
}

impl Float {
    fn normalized(mantissa: u64, exponent: i32) -> Self {
        let shift = mantissa.leading_zeros();
        Self { mantissa: mantissa << shift, exponent: exponent - shift as i32 }
    }
}

const FIRST_POWER: i32 = -348;
const POWER_STEP: i32 = 8;

/// 10^-348, 10^-340, ... 10^340.
static POWERS: [Float; 87] = {
    let mut powers = [Float { mantissa: 0, exponent: 0 }; 87];
    let mut index = 0;
    while index < powers.len() {
        powers[index] = power_of_ten(FIRST_POWER + POWER_STEP * index as i32);
        index += 1;
    }
    powers
};

/// Works with 124 bits, so the errors of all the steps stay far below the 64 that are kept.
const fn power_of_ten(mut power: i32) -> Float {
    let (mut mantissa, mut exponent) = (1u128 << 123, -123);
    while power != 0 {
        mantissa = if power > 0 { mantissa * 10 } else { mantissa / 10 };
        power -= power.signum();
        let zeros = mantissa.leading_zeros();
        mantissa = mantissa << zeros >> 4;
        exponent += 4 - zeros as i32;
    }
    Float { mantissa: ((mantissa + (1 << 59)) >> 60) as u64, exponent: exponent + 60 }
}

/// The index of a power that brings a normalized number's exponent to between -60 and -32.
fn scaling_power(exponent: i32) -> usize {
    let estimate = (f64::from(-(exponent + 87)) * std::f64::consts::LOG10_2) as i32;
    let mut index = ((estimate - FIRST_POWER) / POWER_STEP) as usize;
    loop {
        match exponent + POWERS[index].exponent + 64 {
            ..-60 => index += 1,
            -60..=-32 => return index,
            _ => index -= 1,
        }
    }
}

/// Splits a positive, finite number into `digits * 10^power`.
pub(super) fn decompose(value: f64) -> (u64, i32) {
    const HIDDEN_BIT: u64 = 1 << 52;
    let (fraction, biased) = (value.to_bits() % HIDDEN_BIT, (value.to_bits() / HIDDEN_BIT) as i32);
    let (mantissa, exponent) = if biased == 0 { (fraction, -1074) } else { (fraction | HIDDEN_BIT, biased - 1075) };

    // Everything between the midpoints to the two neighbours reads back as this double. They are counted in quarters
    // of its last place, because below a power of two the neighbour is half as far.
    let upper = Float::normalized(4 * mantissa + 2, exponent - 2);
    let shift = exponent - 2 - upper.exponent;
    let lower = (4 * mantissa - if mantissa == HIDDEN_BIT { 1 } else { 2 }) << shift;

    let index = scaling_power(upper.exponent);
    let scale = |mantissa: u64| ((u128::from(mantissa) * u128::from(POWERS[index].mantissa) + (1 << 63)) >> 64) as u64;
    let top = scale(upper.mantissa) - 1;
    let interval = Interval { width: top - (scale(lower) + 1), to_value: top - scale((4 * mantissa) << shift) };
    let (digits, power) = interval.digits(top, -(upper.exponent + POWERS[index].exponent + 64));
    (digits, power - (FIRST_POWER + POWER_STEP * index as i32))
}

/// The numbers that may be printed, measured down from the highest.
struct Interval {
    width: u64,
    to_value: u64,
}

impl Interval {
    /// Takes digits from `top / 2^fraction_bits` until what is left over lies within the interval.
    fn digits(mut self, top: u64, fraction_bits: i32) -> (u64, i32) {
        let one = 1u64 << fraction_bits;
        let (whole, mut fraction) = (top >> fraction_bits, top & (one - 1));
        for power in (0..=whole.max(1).ilog10()).rev() {
            let unit = 10u64.pow(power);
            let rest = ((whole % unit) << fraction_bits) + fraction;
            if rest <= self.width {
                return (self.nearest(whole / unit, rest, unit << fraction_bits), power as i32);
            }
        }
        let (mut digits, mut power) = (whole, 0);
        loop {
            (fraction, self.width, self.to_value) = (fraction * 10, self.width * 10, self.to_value * 10);
            (digits, power) = (digits * 10 + (fraction >> fraction_bits), power - 1);
            fraction &= one - 1;
            if fraction < self.width {
                return (self.nearest(digits, fraction, one), power);
            }
        }
    }

    /// Lowers the last digit, which is worth `unit`, while that stays inside and comes nearer to the value.
    fn nearest(&self, mut digits: u64, mut rest: u64, unit: u64) -> u64 {
        while rest < self.to_value
            && self.width - rest >= unit
            && (rest + unit).abs_diff(self.to_value) < self.to_value - rest
        {
            (digits, rest) = (digits - 1, rest + unit);
        }
        digits
    }
}
