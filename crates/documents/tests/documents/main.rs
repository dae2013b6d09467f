mod kms;
mod samples;
mod text;
