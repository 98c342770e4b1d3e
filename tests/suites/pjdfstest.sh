#!/bin/bash
# POSIX conformance. /tmp is the second file system that cross-device links need.

/opt/pjdfstest/bin/pjdfstest --configuration-file /opt/suites/pjdfstest.toml --secondary-fs /tmp
cd /
volume remount
