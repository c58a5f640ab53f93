"""Plugins for the frameworks that run samplers. Each imports its host."""
