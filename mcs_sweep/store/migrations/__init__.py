"""All that mcs-sweep knows of the stores that earlier releases wrote. No other code asks for a store's format.

A store is migrated in memory when it is opened, and the first command that writes to it saves the migration.
"""
