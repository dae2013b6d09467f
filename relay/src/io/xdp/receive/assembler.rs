//! Writes BPF instructions (RFC 9669), so that building the relay needs no compiler for them.

use std::os::fd::{AsFd, AsRawFd};

/// One instruction, as the kernel reads it.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Instruction {
    opcode: u8,
    registers: u8,
    offset: i16,
    immediate: i32,
}

/// A call takes its arguments from `R1` on, returns in `R0`, and keeps only `R6` and up.
#[derive(Clone, Copy)]
pub(super) enum Register {
    R0,
    R1,
    R2,
    R3,
    R4,
    R6 = 6,
    R7,
    R8,
    R9,
    /// The end of the stack, which lies at negative offsets from it.
    Stack,
}

/// The second operand of an instruction.
#[derive(Clone, Copy)]
pub(super) enum Operand {
    Register(Register),
    Number(i32),
}

impl From<Register> for Operand {
    fn from(register: Register) -> Self {
        Self::Register(register)
    }
}

impl From<i32> for Operand {
    fn from(number: i32) -> Self {
        Self::Number(number)
    }
}

/// How much memory is loaded or stored.
#[derive(Clone, Copy)]
pub(super) enum Width {
    U32 = 0x00,
    U16 = 0x08,
    U8 = 0x10,
    U64 = 0x18,
}

/// Arithmetic on 64 bits.
#[derive(Clone, Copy)]
pub(super) enum Operation {
    Add = 0x00,
    Subtract = 0x10,
    And = 0x50,
    ShiftRight = 0x70,
    Move = 0xb0,
}

/// Comparisons of 64 bits without sign.
#[derive(Clone, Copy)]
pub(super) enum Comparison {
    Equal = 0x10,
    Above = 0x20,
    AtLeast = 0x30,
    NotEqual = 0x50,
}

/// The kernel's functions that the program calls (`bpf-helpers(7)`).
#[derive(Clone, Copy)]
pub(super) enum Function {
    LookUp = 1,
    RedirectToMapEntry = 51,
    /// Linux has it from 6.1 on.
    AtomicTime = 208,
}

/// A place in the program, which a jump may name before it is [placed](Assembler::place).
#[derive(Clone, Copy)]
pub(super) struct Label(usize);

const LOAD_CONSTANT: u8 = 0x18;
const LOAD: u8 = 0x61;
const STORE_NUMBER: u8 = 0x62;
const STORE_REGISTER: u8 = 0x63;
const ATOMIC_64: u8 = 0xdb;
const JUMP: u8 = 0x05;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;
const ARITHMETIC: u8 = 0x07;
const FROM_REGISTER: u8 = 0x08;

/// A program that is being written.
#[derive(Default)]
pub(super) struct Assembler {
    instructions: Vec<Instruction>,
    /// By label, the position of the instruction that follows it.
    places: Vec<Option<usize>>,
    /// The position of each jump, and where it goes.
    jumps: Vec<(usize, Label)>,
}

impl Assembler {
    pub fn label(&mut self) -> Label {
        self.places.push(None);
        Label(self.places.len() - 1)
    }

    pub fn place(&mut self, label: Label) {
        self.places[label.0] = Some(self.instructions.len());
    }

    pub fn set(&mut self, target: Register, value: impl Into<Operand>) {
        self.compute(target, Operation::Move, value);
    }

    /// Sets `target` to the address `offset` bytes from `base`.
    pub fn point(&mut self, target: Register, base: Register, offset: i16) {
        self.set(target, base);
        self.compute(target, Operation::Add, i32::from(offset));
    }

    /// Sets `target` to a map, which must stay open until the program is loaded.
    pub fn set_map(&mut self, target: Register, map: &impl AsFd) {
        const IS_MAP_DESCRIPTOR: u8 = 1;
        let descriptor = map.as_fd().as_raw_fd();
        self.emit(LOAD_CONSTANT, target, IS_MAP_DESCRIPTOR, 0, descriptor);
        self.emit(0, Register::R0, 0, 0, 0);
    }

    pub fn compute(&mut self, target: Register, operation: Operation, by: impl Into<Operand>) {
        self.emit_with(ARITHMETIC | operation as u8, target, by.into());
    }

    pub fn load(&mut self, target: Register, width: Width, base: Register, offset: i16) {
        self.emit(LOAD | width as u8, target, base as u8, offset, 0);
    }

    pub fn store(&mut self, width: Width, base: Register, offset: i16, value: impl Into<Operand>) {
        match value.into() {
            Operand::Register(from) => {
                self.emit(STORE_REGISTER | width as u8, base, from as u8, offset, 0);
            }
            Operand::Number(number) => {
                self.emit(STORE_NUMBER | width as u8, base, 0, offset, number);
            }
        }
    }

    /// Adds to 64 bits in memory, as a full memory barrier, and leaves their old value in `R1`.
    pub fn fetch_add(&mut self, base: Register, offset: i16, amount: i32) {
        const ADD_AND_FETCH: i32 = 0x01;
        self.set(Register::R1, amount);
        self.emit(ATOMIC_64, base, Register::R1 as u8, offset, ADD_AND_FETCH);
    }

    pub fn jump(&mut self, to: Label) {
        self.jumps.push((self.instructions.len(), to));
        self.emit(JUMP, Register::R0, 0, 0, 0);
    }

    pub fn jump_if(
        &mut self,
        left: Register,
        is: Comparison,
        right: impl Into<Operand>,
        to: Label,
    ) {
        self.jumps.push((self.instructions.len(), to));
        self.emit_with(JUMP | is as u8, left, right.into());
    }

    pub fn call(&mut self, function: Function) {
        self.emit(CALL, Register::R0, 0, 0, function as i32);
    }

    pub fn exit_with(&mut self, result: i32) {
        self.set(Register::R0, result);
        self.emit(EXIT, Register::R0, 0, 0, 0);
    }

    pub fn finish(mut self) -> Vec<Instruction> {
        for (position, label) in self.jumps {
            let place = self.places[label.0].expect("every label is placed");
            self.instructions[position].offset = place as i16 - position as i16 - 1;
        }
        self.instructions
    }

    fn emit_with(&mut self, opcode: u8, target: Register, operand: Operand) {
        match operand {
            Operand::Register(from) => self.emit(opcode | FROM_REGISTER, target, from as u8, 0, 0),
            Operand::Number(number) => self.emit(opcode, target, 0, 0, number),
        }
    }

    fn emit(&mut self, opcode: u8, target: Register, source: u8, offset: i16, immediate: i32) {
        let registers = if cfg!(target_endian = "little") {
            source << 4 | target as u8
        } else {
            (target as u8) << 4 | source
        };
        self.instructions.push(Instruction {
            opcode,
            registers,
            offset,
            immediate,
        });
    }
}
