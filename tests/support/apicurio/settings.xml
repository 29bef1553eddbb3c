<?xml version="1.0" encoding="UTF-8"?>
<!-- Apicurio's own poms name several other repositories. All that it needs is on Maven Central,
     so they are blocked. Maven requires a URL here, and never connects to it. -->
<settings xmlns="http://maven.apache.org/SETTINGS/1.2.0">
  <mirrors>
    <mirror>
      <id>only-central</id>
      <mirrorOf>*,!central</mirrorOf>
      <url>file:///dev/null</url>
      <blocked>true</blocked>
    </mirror>
  </mirrors>
</settings>
