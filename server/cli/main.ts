#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { loadSettings, withDotenv } from '../config/load.ts';
import { VERSION } from '../config/package.ts';
import { SettingsError } from '../config/settings.ts';

const program = new Command('gatehouse')
  .description('A sign-in server for small teams')
  .version(VERSION)
  .exitOverride();

// Each command is loaded when it is run, so that the server holds none of the others in memory.
program
  .command('serve')
  .description('run the server')
  .action(async () => (await import('./serve.ts')).serveCommand(withDotenv(process.env)));

program
  .command('config')
  .description('print the settings in force as JSON, with secrets masked')
  .action(async () => (await import('./config.ts')).printConfig(loadSettings(withDotenv(process.env))));

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) process.exit(error.exitCode === 0 ? 0 : 2);
  process.stderr.write(`gatehouse: ${error instanceof Error ? error.message : error}\n`);
  process.exit(error instanceof SettingsError ? 2 : 1);
}
