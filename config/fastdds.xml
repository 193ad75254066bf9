<?xml version="1.0" encoding="UTF-8"?>
<!--
  Fast DDS's shared memory segment holds 512 kB by default, which an estimate of about 7,000 poses exceeds.
  Parts of it are then lost and sent again, or overtaken by the next estimate. This gives it 32 MB.
  To use it, name this file in FASTRTPS_DEFAULT_PROFILES_FILE where the node starts.
-->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>large_shared_memory</transport_id>
      <type>SHM</type>
      <segment_size>33554432</segment_size>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="rcd" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>large_shared_memory</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
