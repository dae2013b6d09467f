mod answers;
mod mutations;
mod offers;
mod parsing;
mod samples;
mod tshark;
